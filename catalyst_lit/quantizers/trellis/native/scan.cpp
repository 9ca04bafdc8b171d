#include "scan.hpp"

#include <numeric>

namespace trellis {
namespace {

constexpr int kMaxTile = 64;                        // blocks between two updates of a probe
constexpr std::size_t kEntryBytes = 24 << 10;       // of a tile that queries share: it stays in the first cache
constexpr std::size_t kQueriesToShare = 3;          // fewer do not repay writing the entries out
constexpr std::size_t kStepsPerTask = 1 << 15;      // of all its queries: their probes stay in the second cache
constexpr std::size_t kBytesPerThread = 4 << 20;    // scanning fewer does not repay starting a thread

// Queries [first, last) against one of `n_slices` equal slices of the rows that they look at.
class Task {
 public:
  Task(const Ring& ring, const Kernel& kernel, const Search& search, Workers& workers, std::size_t first,
       std::size_t last)
      : ring_(ring), kernel_(kernel), search_(search), workers_(workers), first_(first),
        block_bytes_(std::size_t(ring.size) * kBlock) {
    queries.reserve(last - first);
    for (std::size_t q = first; q < last; ++q)
      queries.emplace_back(ring, search.scoring, search.queries + q * ring.dim,
                           search.floors ? search.floors[q] : -std::numeric_limits<double>::infinity(), search.k);
  }

  void run(std::size_t slice, std::size_t n_slices) {
    const auto scan_slice = [&](std::size_t begin, std::size_t end, Query* who, std::size_t count) {
      scan_rows(begin + (end - begin) * slice / n_slices, begin + (end - begin) * (slice + 1) / n_slices, who, count);
    };
    if (!search_.spans) return scan_slice(0, search_.n_codes, queries.data(), queries.size());
    const std::int64_t* span = search_.spans + 2 * first_ * search_.n_spans;
    for (Query& query : queries) {
      blocks_done_ = 0;
      for (std::size_t s = 0; s < search_.n_spans; ++s, span += 2) {
        if (span[0] < 0 || span[0] > span[1] || std::size_t(span[1]) > search_.n_codes)
          throw std::invalid_argument("a span lies outside the codes");
        scan_slice(span[0], span[1], &query, 1);
      }
    }
  }

  std::vector<Query> queries;

 private:
  struct Tile {
    std::size_t first;  // block
    int n = 0;
    int numbers[kMaxTile];            // of the blocks that hold any wanted row, from `first`
    std::uint64_t wanted[kMaxTile];  // by that number
  };

  void scan_rows(std::size_t begin, std::size_t end, Query* who, std::size_t count) {
    const bool shared = count >= kQueriesToShare;
    const std::size_t entry_bytes = ring_.steps.size() * kBlock;
    const std::size_t most = shared ? std::clamp<std::size_t>(kEntryBytes / entry_bytes / 4 * 4, 4, kMaxTile) : kMaxTile;
    std::vector<std::uint8_t> memory(shared ? most * entry_bytes + kBlock : 0);
    std::uint8_t* entries = memory.data() + (0 - reinterpret_cast<std::uintptr_t>(memory.data())) % kBlock;
    const std::size_t last = (end + kBlock - 1) / kBlock;
    for (std::size_t at = begin / kBlock; at < last && begin < end;) {
      // Tiles start small, while the matches so far rule out little.
      const int n = static_cast<int>(std::min({most, last - at, std::bit_floor(1 + blocks_done_ / 2)}));
      if ((work_ += n * count * ring_.size) > kBytesPerThread / kBlock) {
        work_ = 0;
        if (workers_.stopped()) return;
      }
      const Tile tile = tile_of(at, n, begin, end);
      Blocks blocks = {search_.planes + at * block_bytes_, block_bytes_, false};
      if (shared && tile.n) {
        kernel_.spread(ring_, blocks.first, n, entries);
        blocks = {entries, entry_bytes, true};
      }
      std::size_t q = 0;
      if (shared && tile.n == n && most * entry_bytes > kEntryBytes)
        for (; q + kGroup <= count; q += kGroup) scan_group(tile, blocks, who + q);
      for (; q < count && tile.n; ++q) scan_tile(tile, blocks, who[q]);
      at += n, blocks_done_ += tile.n;
    }
  }

  Tile tile_of(std::size_t first, int n, std::size_t begin, std::size_t end) const {
    Tile tile;
    tile.first = first;
    for (int b = 0; b < n; ++b) tile.wanted[b] = search_.rows.wanted(first + b);
    for (const int b : {0, n - 1}) tile.wanted[b] &= rows_within(first + b, begin, end);
    for (int b = 0; b < n; ++b) tile.numbers[tile.n] = b, tile.n += tile.wanted[b] != 0;
    return tile;
  }

  // For entries that the first cache cannot hold. The first query sets the length of the first pass.
  void scan_group(const Tile& tile, Blocks blocks, Query* group) {
    const Probe* probes[kGroup];
    for (int p = 0; p < kGroup; ++p) probes[p] = group[p].probe();
    if (std::count(probes, probes + kGroup, nullptr)) {
      for (int p = 0; p < kGroup; ++p) scan_tile(tile, blocks, group[p]);
      return;
    }
    std::uint64_t kept[kGroup] = {};
    kernel_.sift(ring_, probes, group[0].first_planes(), blocks, tile.n, kept);
    for (int p = 0; p < kGroup; ++p) {
      int numbers[kMaxTile], n = 0;
      std::uint64_t masks[kMaxTile];
      for (; kept[p]; kept[p] &= kept[p] - 1) numbers[n++] = std::countr_zero(kept[p]);
      group[0].learn(tile.n, n);
      if (n) offer(tile, numbers, masks, kernel_.filter(ring_, *probes[p], ring_.size, blocks, numbers, n, masks), group[p]);
    }
  }

  void scan_tile(const Tile& tile, Blocks blocks, Query& query) {
    int numbers[kMaxTile], n = tile.n;
    std::uint64_t masks[kMaxTile];
    std::copy_n(tile.numbers, n, numbers);
    if (const Probe* probe = query.probe()) {
      const bool two_passes = query.first_planes() < ring_.size;
      n = kernel_.filter(ring_, *probe, query.first_planes(), blocks, numbers, n, two_passes ? nullptr : masks);
      query.learn(tile.n, n);
      if (two_passes && n) n = kernel_.filter(ring_, *probe, ring_.size, blocks, numbers, n, masks);
    } else {
      std::fill_n(masks, n, ~0ull);
    }
    offer(tile, numbers, masks, n, query);
  }

  void offer(const Tile& tile, const int* numbers, const std::uint64_t* masks, int n, Query& query) const {
    for (int i = 0; i < n; ++i)
      for (std::uint64_t mask = masks[i] & tile.wanted[numbers[i]]; mask; mask &= mask - 1) {
        const std::size_t block = tile.first + numbers[i], lane = std::countr_zero(mask);
        query.offer(search_.planes + block * block_bytes_ + lane, block * kBlock + lane, search_.rows);
      }
  }

  const Ring& ring_;
  const Kernel& kernel_;
  const Search& search_;
  Workers& workers_;
  const std::size_t first_, block_bytes_;
  std::size_t blocks_done_ = 0, work_ = 0;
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

std::vector<std::vector<Match>> scan(const Ring& ring, const Kernel& kernel, const Search& search, Workers& workers) {
  const std::size_t nq = search.n_queries, threads = workers.threads();
  if (nq == 0) return {};
  // Threads that split the codes each collect their own top k, so they split the queries if they can.
  const std::size_t per_task = std::clamp<std::size_t>(kStepsPerTask / ring.steps.size(), 8, 256);
  std::size_t n_batches = (nq + per_task - 1) / per_task, n_slices = 1;
  if (nq >= 8 * threads)
    n_batches = (n_batches + threads - 1) / threads * threads;
  else
    n_slices = std::clamp<std::size_t>(rows_per_query(search) * ring.size * nq / kBytesPerThread, 1, threads);

  std::vector<std::vector<Match>> results(nq);
  std::vector<std::size_t> slices_done(n_batches);
  std::mutex merging;
  workers.run(n_batches * n_slices, [&](std::size_t number) {
    const std::size_t batch = number / n_slices;
    const std::size_t first = nq * batch / n_batches, last = nq * (batch + 1) / n_batches;
    Task task(ring, kernel, search, workers, first, last);
    task.run(number % n_slices, n_slices);
    {
      const std::lock_guard lock(merging);
      for (std::size_t q = first; q < last; ++q) {
        std::vector<Match> found = task.queries[q - first].take();
        if (results[q].empty()) results[q].swap(found);
        results[q].insert(results[q].end(), found.begin(), found.end());
      }
      if (++slices_done[batch] < n_slices) return;
    }
    for (std::size_t q = first; q < last; ++q) {
      std::sort(results[q].begin(), results[q].end(), better);
      results[q].resize(std::min(results[q].size(), search.k));
    }
  });
  return results;
}

}  // namespace trellis
