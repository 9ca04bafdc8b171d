// The labels of the rows that a scan goes through, and which of those rows it may find.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <span>
#include <stdexcept>
#include <utility>
#include <vector>

namespace catalyst {

// Every pointer may be null. A bitmap has a word for each 64 rows.
struct RowSet {
  const std::int64_t* wide_labels = nullptr;
  const std::int32_t* narrow_labels = nullptr;  // without either, a label is the row's number
  const std::uint64_t* allowed = nullptr;       // a filter's bitmap
  const std::uint64_t* removed = nullptr;       // a bitmap
  std::span<const std::int64_t> recent = {};    // sorted: removed too, but not yet in the bitmap
  std::int64_t shift = 0;                       // is added to every label

  std::int64_t label(std::int64_t row) const {
    return shift + (wide_labels ? wide_labels[row] : narrow_labels ? narrow_labels[row] : row);
  }
  // Those of 64 rows that both bitmaps let through.
  std::uint64_t wanted(std::size_t word) const {
    return (allowed ? allowed[word] : ~0ull) & (removed ? ~removed[word] : ~0ull);
  }
  bool has(std::int64_t row) const {
    return (wanted(row / 64) >> row % 64 & 1) && !std::binary_search(recent.begin(), recent.end(), row);
  }
};

// The bits of a word that stand for the rows in [begin, end). The word must hold one of them.
inline std::uint64_t rows_within(std::size_t word, std::size_t begin, std::size_t end) {
  return (begin > word * 64 ? ~0ull << begin % 64 : ~0ull) & (end < (word + 1) * 64 ? ~(~0ull << end % 64) : ~0ull);
}

// Some of an index's rows: those of one Store (search/store.py).
struct Segment {
  const std::uint8_t* codes;  // as their quantizer packs them
  std::size_t count;
  RowSet rows;
  const std::int64_t* offsets;   // optional: cell c is rows offsets[c] up to offsets[c + 1]
  const std::uint32_t* decoded;  // optional: the cache of a lattice or of a mixture
  std::size_t size = 0;          // of `codes`, in bytes
  // Its rows lie in these cells. A shard holds only some, and the offsets of the others need not be read.
  std::size_t first_cell = 0, end_cell = std::size_t(-1);

  bool holds(std::size_t cell) const { return cell - first_cell < end_cell - first_cell; }
};

inline std::pair<std::size_t, std::size_t> rows_of(const Segment& segment, std::size_t cell) {
  if (!segment.holds(cell)) return cell < segment.first_cell ? std::pair<std::size_t, std::size_t>() : std::pair(segment.count, segment.count);
  const std::int64_t begin = segment.offsets[cell], end = segment.offsets[cell + 1];
  if (begin < 0 || begin > end || std::size_t(end) > segment.count) throw std::invalid_argument("a cell lies outside the codes");
  return {begin, end};
}

// A row among several segments.
struct Found {
  double score;
  std::int64_t label;  // the smaller one wins a tie
  std::int64_t row;
  std::int32_t segment, cell;
  std::int32_t first_key = 0;  // for two stages: the first one's, of which the smallest are rescored
};

inline void fetch_bytes([[maybe_unused]] const void* from, [[maybe_unused]] std::size_t bytes) {
#ifdef __GNUC__
  for (std::size_t at = 0; at < bytes; at += 64) __builtin_prefetch(static_cast<const char*>(from) + at);
#endif
}

constexpr auto better = [](const auto& a, const auto& b) {
  return a.score > b.score || (a.score == b.score && a.label < b.label);
};

// Adds a match to the best k so far. Once there are k, they are a heap with the worst on top.
template <typename Match>
void keep(std::vector<Match>& best, std::size_t k, const Match& match) {
  if (best.size() < k) {
    best.push_back(match);
    if (best.size() == k) std::make_heap(best.begin(), best.end(), better);
  } else if (better(match, best[0])) {
    std::pop_heap(best.begin(), best.end(), better);
    best.back() = match;
    std::push_heap(best.begin(), best.end(), better);
  }
}

}  // namespace catalyst
