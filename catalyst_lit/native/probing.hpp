// Which cells a search looks into. `probed` in quantizers/probing.py is its twin.
#pragma once

#include <bit>

#include "rows.hpp"

namespace catalyst {

// A search probes its best `cells`, and then more until they hold `rows` that it may find.
struct Reach {
  std::size_t cells, rows;
  std::size_t usual_rows = 0;  // that a usual query sees; `wanted` below says when they count
};

// A whole number that orders as the float does.
inline std::int32_t ordered(float value) {
  const auto bits = std::bit_cast<std::int32_t>(value);
  return bits ^ (bits >> 31 & 0x7fffffff);
}

// How many rows of [begin, end) are neither removed nor filtered out.
inline std::size_t rows_left(const RowSet& rows, std::size_t begin, std::size_t end) {
  std::size_t count = end - begin;
  if (count && (rows.allowed || rows.removed)) {
    count = 0;
    for (std::size_t word = begin / 64; word * 64 < end; ++word)
      count += std::popcount(rows.wanted(word) & rows_within(word, begin, end));
  }
  auto row = std::lower_bound(rows.recent.begin(), rows.recent.end(), std::int64_t(begin));
  for (; row != rows.recent.end() && *row < std::int64_t(end); ++row) count -= rows.wanted(*row / 64) >> *row % 64 & 1;
  return count;
}

// Fills `cells`, best first. best(count, places) must write the best `count` of all the cells, and
// wanted(count) says how many rows are enough once so many cells are probed.
template <typename Best, typename Wanted>
void probe(std::span<const Segment> segments, std::size_t n_cells, Reach reach, std::vector<std::int32_t>& cells, Best best, Wanted wanted) {
  std::size_t stored = 1, seen = 0, done = 0;
  for (const Segment& segment : segments) stored += segment.count;
  const auto usual = static_cast<std::size_t>(std::min(1.0, (reach.rows + 1.5 * reach.usual_rows) / stored) * n_cells);
  for (std::size_t count = std::max<std::size_t>({reach.cells, usual, 1});; count *= 3) {
    cells.resize(count = std::min(count, n_cells));
    best(count, cells.data());
    for (const Segment& segment : segments)  // all at once, since each is a miss of the cache
      for (std::size_t c = done; c < count; ++c)
        if (segment.holds(cells[c])) fetch_bytes(segment.offsets + cells[c], 1);
    if (!reach.rows) return;
    while (done < count) {
      for (const Segment& segment : segments) {
        if (!segment.holds(cells[done])) continue;
        const auto [begin, end] = rows_of(segment, cells[done]);
        seen += rows_left(segment.rows, begin, end);
      }
      if (++done >= reach.cells && seen >= wanted(done)) return cells.resize(done);
    }
    if (count == n_cells) return;
  }
}

}  // namespace catalyst
