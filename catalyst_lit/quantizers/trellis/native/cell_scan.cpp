#include "cell_scan.hpp"

namespace trellis {
namespace {

constexpr std::size_t kCellsAhead = 2, kMostFetched = 2048;  // bytes of each

}  // namespace

std::vector<Run> runs_of(std::span<const std::int32_t> cells, std::span<const Segment> segments) {
  std::vector<Run> runs;
  runs.reserve(cells.size());
  for (const std::int32_t cell : cells)
    for (std::size_t p = 0; p < segments.size(); ++p)
      if (segments[p].holds(cell)) {
        const auto [begin, end] = rows_of(segments[p], cell);
        if (begin < end) runs.push_back({cell, std::int32_t(p), begin, end});
      }
  return runs;
}

void fetch_codes(const Segment& segment, const Run& run, std::size_t size) {
  const std::size_t first = run.begin / kBlock * kBlock;
  fetch_bytes(segment.codes + first * size, std::min(((run.end + kBlock - 1) / kBlock * kBlock - first) * size, kMostFetched));
}

std::vector<Found> CellScan::run(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments,
                                 std::size_t k) {
  start(query, codes_.ring.dim, k);
  found_.clear();
  const std::vector<Run> runs = runs_of(cells, segments);
  const std::size_t size = codes_.ring.size;
  const auto fetch = [&](std::size_t r) {
    if (r >= runs.size()) return;
    fetch_bytes(codes_.centroid(runs[r].cell), std::min(codes_.width * sizeof(float), kMostFetched));
    fetch_codes(segments[runs[r].segment], runs[r], size);
  };
  for (std::size_t r = 0; r < kCellsAhead; ++r) fetch(r);
  cell_ = -1, costs_.unit = 0;
  for (std::size_t r = 0; r < runs.size(); ++r) {
    fetch(r + kCellsAhead);
    const Run& run = runs[r];
    if (std::exchange(cell_, run.cell) != run.cell) aimed_ = filled_ = false;
    scanned_ = &segments[segment_ = run.segment];
    for (first_row_ = run.begin / kBlock * kBlock; first_row_ < run.end; first_row_ += kTile * kBlock) {
      std::uint64_t wanted[kTile];
      int n = 0;
      for (std::size_t b = first_row_ / kBlock; n < kTile && b * kBlock < run.end; ++b)
        wanted[n++] = scanned_->rows.wanted(b) & rows_within(b, run.begin, run.end);
      scan_tile(scanned_->codes + first_row_ * size, size * kBlock, wanted, n);
    }
  }
  std::sort(found_.begin(), found_.end(), better);
  return found_;
}

void CellScan::aim() {
  const bool needs_centroid = lengths_ && found_.size() < k_;
  slope_ = slope_for(needs_centroid ? products_of(query_.data(), codes_.centroid(cell_), codes_.width) : Products{});
  cheapest_ = costs_.aim(isa_, query_.data(), cell_, static_cast<float>(slope_));
  rounding_ = rounding_for(codes_.reach);
  // The query's first cell sets the scales. In the others a cost may be capped, which only lets more codes pass.
  if (!costs_.unit) costs_.choose_scales(rounding_);
}

void CellScan::offer(std::size_t place) {
  const std::size_t row = first_row_ + place;
  codes_.point(scanned_->codes + row / kBlock * kBlock * codes_.ring.size + row % kBlock, cell_, point_.data());
  keep_if_good(products_of(query_.data(), point_.data(), codes_.width), scanned_->rows, row);
}

}  // namespace trellis
