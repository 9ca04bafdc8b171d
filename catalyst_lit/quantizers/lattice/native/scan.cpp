#include "scan.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <map>
#include <numeric>
#include <stdexcept>
#include <utility>

#include "fixed_point.hpp"
#include "screen.hpp"

namespace lattice {
namespace {

constexpr std::size_t kQueriesPerTask = 1024;  // share one decoding; their state stays in cache
constexpr std::size_t kRowsPerThread = 16384;  // fewer do not repay starting a thread
constexpr std::size_t kRowsToScreen = 16 * kBlock;

void keep_best(std::vector<Match>& matches, std::size_t k) {
  if (matches.size() <= k) return;
  std::nth_element(matches.begin(), matches.begin() + (k - 1), matches.end(), better);
  matches.resize(k);
}

void copy_code(const std::uint8_t* from, std::size_t size, std::uint8_t* to) {
  if (size == 8)  // a copy of a known size is no call
    std::memcpy(to, from, 8);
  else
    std::memcpy(to, from, size);
}

// One query and its best matches so far.
class Collector {
 public:
  Collector(const Codec& codec, const float* query, std::int64_t floor, std::size_t k)
      : exact_(4 * codec.groups()), words_(codec.groups()), k_(k), capacity_(k + k / 2 + 8) {
    double fixed[kMaxDim];
    step_ = std::max(to_fixed_point(query, codec.dim(), fixed), 1.0) / 127;
    auto* rounded = reinterpret_cast<std::int8_t*>(words_.data());
    double error = 0, rounded_sum = 0;
    for (int i = 0; i < codec.dim(); ++i) {
      exact_[i] = static_cast<std::int64_t>(fixed[i]);
      exact_bias_ += kBias * exact_[i];
      const double level = std::floor(fixed[i] / step_ + 0.5);
      rounded[i] = static_cast<std::int8_t>(level);
      rounded_sum += level;
      error += (fixed[i] / step_ - level) * (fixed[i] / step_ - level);
    }
    // By Cauchy-Schwarz, rounding the query moves a score by at most |error| * r.
    offset_ = kBias * rounded_sum - std::sqrt(error * codec.r2()) - 1e-3;
    raise_floor(floor);
  }

  Probe probe() const { return {words_.data(), threshold_}; }

  void offer(const std::uint32_t* column, std::int64_t row, const RowSet& rows) {
    std::int64_t score = -exact_bias_;
    const std::int64_t* q = exact_.data();
    for (std::size_t g = 0; g < words_.size(); ++g, q += 4) {
      const auto* x = reinterpret_cast<const std::uint8_t*>(column + g * kBlock);
      score += q[0] * x[0] + q[1] * x[1] + q[2] * x[2] + q[3] * x[3];
    }
    if (score < floor_ || !rows.has(row)) return;
    matches_.push_back({score, rows.label(row), row});
    if (matches_.size() >= capacity_) prune();
  }

  std::vector<Match> take() { return std::move(matches_); }

 private:
  // Raises the floor to just under the k-th best score, found with a histogram: unlike a heap or
  // a selection, that has no branch to mispredict. Masses of equal scores need the selection.
  void prune() {
    constexpr int kBins = 256;
    std::int64_t low = matches_[0].score, high = low;
    for (const Match& m : matches_) low = std::min(low, m.score), high = std::max(high, m.score);
    const int shift = std::max(0, static_cast<int>(std::bit_width(std::uint64_t(high - low))) - 8);
    std::uint32_t counts[kBins] = {};
    for (const Match& m : matches_) ++counts[(m.score - low) >> shift];
    int bin = 0;
    for (std::size_t above = matches_.size(); above - counts[bin] >= k_;) above -= counts[bin++];
    const std::int64_t floor = low + (std::int64_t{bin} << shift);
    std::size_t kept = 0;
    for (const Match m : matches_) matches_[kept] = m, kept += m.score >= floor;
    matches_.resize(kept);
    raise_floor(floor);
    if (2 * kept > k_ + capacity_) {
      keep_best(matches_, k_);
      raise_floor(matches_.back().score);
    }
  }

  void raise_floor(std::int64_t floor) {
    floor_ = floor;
    threshold_ = static_cast<std::int32_t>(std::clamp(std::floor(floor / step_ + offset_), -1e9, 1e9));
  }

  std::vector<std::int64_t> exact_;
  std::vector<std::int32_t> words_;
  std::vector<Match> matches_;
  std::size_t k_, capacity_;
  std::int64_t floor_ = 0, exact_bias_ = 0;
  double step_, offset_;
  std::int32_t threshold_ = 0;
};

// Queries [first, last) against one of `n_slices` equal slices of the rows that they look at.
class Task {
 public:
  Task(const Codec& codec, const Kernel& kernel, const Search& search, Workers& workers,
       std::size_t first, std::size_t last)
      : codec_(codec), kernel_(kernel), search_(search), workers_(workers), first_(first),
        scratch_(codec.scratch(kernel.halver)), storage_(codec.block_words() + 16) {
    collectors.reserve(last - first);
    for (std::size_t q = first; q < last; ++q)
      collectors.emplace_back(
          codec, search.queries + q * codec.dim(),
          search.floors ? search.floors[q] : std::numeric_limits<std::int64_t>::min(), search.k);
  }

  void run(std::size_t slice, std::size_t n_slices) {
    const auto scan_slice = [&](std::size_t begin, std::size_t end, const std::vector<int>& who) {
      const std::size_t n = end - begin;
      scan_rows(begin + n * slice / n_slices, begin + n * (slice + 1) / n_slices, who);
    };
    if (!search_.spans) {
      std::vector<int> everyone(collectors.size());
      std::iota(everyone.begin(), everyone.end(), 0);
      return scan_slice(0, search_.n_codes, everyone);
    }
    // Queries that look at the same rows share their decoding. Each query's first span goes
    // first: it is the most promising one, and sets a high floor for the others.
    for (const auto& [from, to] : {std::pair<std::size_t, std::size_t>{0, 1}, {1, search_.n_spans}}) {
      std::map<std::pair<std::int64_t, std::int64_t>, std::vector<int>> visitors;
      for (std::size_t q = 0; q < collectors.size(); ++q)
        for (std::size_t s = from; s < std::min(to, search_.n_spans); ++s) {
          const std::int64_t* span = search_.spans + 2 * ((first_ + q) * search_.n_spans + s);
          visitors[{span[0], span[1]}].push_back(static_cast<int>(q));
        }
      for (const auto& [span, who] : visitors) {
        if (span.first < 0 || span.first > span.second || std::size_t(span.second) > search_.n_codes)
          throw std::invalid_argument("a span lies outside the codes");
        scan_slice(span.first, span.second, who);
      }
    }
  }

  std::vector<Collector> collectors;

 private:
  void scan_rows(std::size_t begin, std::size_t end, const std::vector<int>& who) {
    std::uint32_t* buffer = storage_.data();
    buffer += (64 - reinterpret_cast<std::uintptr_t>(buffer) % 64) % 64 / 4;  // whole cache lines
    if (search_.rows.allowed && !search_.decoded) return scan_allowed(begin, end, who, buffer);
    if (who.size() == 1 && !search_.decoded && codec_.groups() > 1 && end - begin >= kRowsToScreen)
      return screen_rows(begin, end, who, buffer);
    for (std::size_t at = search_.decoded ? begin / kBlock * kBlock : begin; at < end; at += kBlock) {
      if (++blocks_ % 64 == 0 && workers_.stopped()) return;
      const int n = static_cast<int>(std::min<std::size_t>(kBlock, end - at));
      const auto row_of = [at](int i) { return at + i; };
      if (search_.decoded) {
        const int skip = static_cast<int>(begin > at ? begin - at : 0);
        scan_block(search_.decoded + at / kBlock * codec_.block_words(), skip, n, who, row_of);
      } else {
        codec_.decode(search_.codes + at * codec_.code_size(), n, buffer, scratch_);
        scan_block(buffer, 0, n, who, row_of);
      }
    }
  }

  // Decodes only the codes that a filter allows. They wait until they fill a block.
  void scan_allowed(std::size_t begin, std::size_t end, const std::vector<int>& who, std::uint32_t* buffer) {
    const std::size_t size = codec_.code_size();
    std::vector<std::uint8_t> waiting(kBlock * size);
    std::size_t rows[kBlock];
    int n_waiting = 0;
    const auto flush = [&] {
      codec_.decode(waiting.data(), n_waiting, buffer, scratch_);
      scan_block(buffer, 0, std::exchange(n_waiting, 0), who, [&](int i) { return rows[i]; });
    };
    for (std::size_t word = begin / 64; word * 64 < end && begin < end; ++word) {
      if (++blocks_ % 256 == 0 && workers_.stopped()) return;
      for (std::uint64_t mask = search_.rows.wanted(word) & rows_within(word, begin, end); mask; mask &= mask - 1) {
        const std::size_t row = rows[n_waiting] = word * 64 + std::countr_zero(mask);
        copy_code(search_.codes + row * size, size, &waiting[n_waiting * size]);
        if (++n_waiting == kBlock) flush();
      }
    }
    if (n_waiting) flush();
  }

  // For one query. Codes that pass the screen wait until they fill a block. While so many pass
  // that screening costs more than it saves, it is left out for some blocks.
  void screen_rows(std::size_t begin, std::size_t end, const std::vector<int>& who,
                   std::uint32_t* buffer) {
    const Collector& collector = collectors[who[0]];
    const Screen screen(codec_, kernel_, collector.probe().words);
    const std::size_t size = codec_.code_size();
    std::vector<std::uint8_t> waiting(kBlock * size);
    std::size_t rows[kBlock];
    int n_waiting = 0, pause = 0;
    const auto flush = [&] {
      codec_.decode(waiting.data(), n_waiting, buffer, scratch_);
      scan_block(buffer, 0, std::exchange(n_waiting, 0), who, [&](int i) { return rows[i]; });
    };
    for (std::size_t at = begin; at < end; at += kBlock) {
      if (++blocks_ % 64 == 0 && workers_.stopped()) return;
      const int n = static_cast<int>(std::min<std::size_t>(kBlock, end - at));
      const std::uint8_t* codes = search_.codes + at * size;
      if (pause > 0) {
        --pause;
        codec_.decode(codes, n, buffer, scratch_);
        scan_block(buffer, 0, n, who, [at](int i) { return at + i; });
        continue;
      }
      int passed[kBlock];
      const int count = screen.pass(codes, n, collector.probe().threshold, buffer, scratch_, passed);
      if (3 * count > n) pause = 15;
      for (int i = 0; i < count; ++i) {
        copy_code(codes + passed[i] * size, size, &waiting[n_waiting * size]);
        rows[n_waiting++] = at + passed[i];
        if (n_waiting == kBlock) flush();
      }
    }
    flush();
  }

  template <typename RowOf>
  void scan_block(const std::uint32_t* block, int begin, int end, const std::vector<int>& who,
                  RowOf row_of) {
    for (std::size_t tile = 0; tile < who.size(); tile += kTile) {
      const int n_probes = static_cast<int>(std::min<std::size_t>(kTile, who.size() - tile));
      Probe probes[kTile];
      for (int p = 0; p < n_probes; ++p) probes[p] = collectors[who[tile + p]].probe();
      Hits hits[kMaxHits];
      const int n_hits = kernel_.filter(block, codec_.groups(), probes, n_probes, hits);
      for (int h = 0; h < n_hits; ++h) {
        Collector& collector = collectors[who[tile + hits[h].probe]];
        for (std::uint64_t mask = hits[h].mask; mask; mask &= mask - 1) {
          const int i = hits[h].first + std::countr_zero(mask);
          if (i >= end) break;
          if (i >= begin) collector.offer(block + i, row_of(i), search_.rows);
        }
      }
    }
  }

  const Codec& codec_;
  const Kernel& kernel_;
  const Search& search_;
  Workers& workers_;
  std::size_t first_, blocks_ = 0;
  Codec::Scratch scratch_;
  std::vector<std::uint32_t> storage_;
};

// How many rows the first query looks at.
std::size_t rows_per_query(const Search& search) {
  if (!search.spans) return search.n_codes;
  std::size_t rows = 0;
  for (std::size_t s = 0; s < search.n_spans; ++s)
    rows += std::size_t(search.spans[2 * s + 1]) - std::size_t(search.spans[2 * s]);
  return rows;
}

}  // namespace

std::vector<std::vector<Match>> scan(const Codec& codec, const Kernel& kernel, const Search& search,
                                     Workers& workers) {
  const std::size_t nq = search.n_queries, threads = workers.threads();
  if (nq == 0) return {};
  // Threads that split the queries each decode every code; threads that split the codes each
  // collect their own top k. The first costs less when there are many queries.
  std::size_t n_batches = (nq + kQueriesPerTask - 1) / kQueriesPerTask, n_slices = 1;
  if (nq >= (search.spans ? 8 : 256) * threads)
    n_batches = (n_batches + threads - 1) / threads * threads;
  else
    n_slices = std::clamp<std::size_t>(rows_per_query(search) * (1 + nq / 64) / kRowsPerThread, 1, threads);

  std::vector<std::vector<Match>> results(nq);
  std::vector<std::size_t> slices_done(n_batches);
  std::mutex merging;
  workers.run(n_batches * n_slices, [&](std::size_t number) {
    const std::size_t batch = number / n_slices;
    const std::size_t first = nq * batch / n_batches, last = nq * (batch + 1) / n_batches;
    Task task(codec, kernel, search, workers, first, last);
    task.run(number % n_slices, n_slices);
    {
      const std::lock_guard lock(merging);
      for (std::size_t q = first; q < last; ++q) {
        std::vector<Match> found = task.collectors[q - first].take();
        if (results[q].empty()) results[q].swap(found);
        results[q].insert(results[q].end(), found.begin(), found.end());
      }
      if (++slices_done[batch] < n_slices) return;
    }
    for (std::size_t q = first; q < last; ++q) {
      keep_best(results[q], search.k);
      std::sort(results[q].begin(), results[q].end(), better);
    }
  });
  return results;
}

}  // namespace lattice
