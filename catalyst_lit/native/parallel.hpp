// Numbered tasks on a few threads, which an error or Ctrl-C stops.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace catalyst {

class Workers {
 public:
  // `poll` runs on the calling thread a few times a second, and throws to stop the work.
  Workers(int threads, std::function<void()> poll)
      : threads_(std::clamp(threads, 1, 1024)), poll_(std::move(poll)) {}

  std::size_t threads() const { return threads_; }

  // A long task asks this now and then, and returns early if it is true.
  bool stopped() {
    if (std::this_thread::get_id() == caller_ && Clock::now() >= next_poll_) {
      poll_();
      next_poll_ = Clock::now() + kPollEvery;
    }
    return failed_.load(std::memory_order_relaxed);
  }

  // Calls action(first, last) for consecutive parts of n rows.
  template <typename Action>
  void run_parts(std::size_t n, std::size_t rows_per_part, Action action) {
    run((n + rows_per_part - 1) / rows_per_part,
        [&](std::size_t part) { action(part * rows_per_part, std::min(n, (part + 1) * rows_per_part)); });
  }

  void run(std::size_t n_tasks, const std::function<void(std::size_t)>& task) {
    if (n_tasks == 1) return task(0);
    std::atomic<std::size_t> next{0};
    const auto work = [&] {
      guarded([&] {
        for (std::size_t i; !stopped() && (i = next++) < n_tasks;) task(i);
      });
    };
    std::vector<std::thread> helpers;
    helpers.reserve(threads_);
    std::size_t done = 0;
    std::condition_variable finished;
    try {
      while (helpers.size() + 1 < std::min(threads_, n_tasks))
        helpers.emplace_back([&] {
          work();
          const std::lock_guard lock(mutex_);
          ++done;
          finished.notify_one();
        });
    } catch (const std::system_error&) {  // out of threads: those that started do all the tasks
    }
    work();
    for (std::unique_lock lock(mutex_);
         !finished.wait_for(lock, kPollEvery, [&] { return done == helpers.size(); });) {
      lock.unlock();
      guarded([&] { stopped(); });
      lock.lock();
    }
    for (auto& helper : helpers) helper.join();
    if (error_) std::rethrow_exception(error_);
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kPollEvery{100};

  void guarded(const std::function<void()>& action) {
    try {
      action();
    } catch (...) {
      const std::lock_guard lock(mutex_);
      if (!error_) error_ = std::current_exception();
      failed_ = true;
    }
  }

  const std::size_t threads_;
  const std::function<void()> poll_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_poll_ = Clock::now() + kPollEvery;
  std::atomic<bool> failed_{false};
  std::mutex mutex_;
  std::exception_ptr error_;
};

}  // namespace catalyst
