#include "cell_scan.hpp"

#include <limits>

namespace trellis {
namespace {

constexpr double kNoCeiling = std::numeric_limits<double>::infinity();
constexpr int kWorthATable = 4;  // rows; fewer are scored at once
constexpr std::size_t kCellsAhead = 2, kMostFetched = 2048;  // bytes of each

}  // namespace

CellScan::CellScan(const Residuals& codes, Isa isa, double penalty)
    : codes_(codes), isa_(isa), kernel_(kernel_for(isa)), penalty_(penalty), costs_(codes),
      query_(codes.width), point_(codes.width + kMaxStepDims) {}

std::vector<Found> CellScan::run(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments,
                                 std::size_t k) {
  std::copy_n(query, codes_.ring.dim, query_.begin());
  length_ = std::sqrt(products_of(query_.data(), query_.data(), codes_.width).square);
  k_ = k, costs_.unit = 0;
  found_.clear();
  runs_.clear();
  for (const std::int32_t cell : cells)
    for (std::size_t p = 0; p < segments.size(); ++p)
      if (segments[p].holds(cell)) {
        const auto [begin, end] = rows_of(segments[p], cell);
        if (begin < end) runs_.push_back({cell, std::int32_t(p), begin, end});
      }
  const auto fetch = [&](std::size_t r) {
    if (r >= runs_.size()) return;
    const Run& run = runs_[r];
    const std::size_t size = codes_.ring.size, first = run.begin / kBlock * kBlock;
    fetch_bytes(codes_.centroid(run.cell), std::min(codes_.width * sizeof(float), kMostFetched));
    fetch_bytes(segments[run.segment].codes + first * size, std::min(((run.end + kBlock - 1) / kBlock * kBlock - first) * size, kMostFetched));
  };
  for (std::size_t r = 0; r < kCellsAhead; ++r) fetch(r);
  cell_ = -1;
  for (std::size_t r = 0; r < runs_.size(); ++r) {
    fetch(r + kCellsAhead);
    const Run& run = runs_[r];
    if (std::exchange(cell_, run.cell) != run.cell) aimed_ = filled_ = false;
    segment_ = run.segment;
    for (std::size_t begin = run.begin; begin < run.end;) {
      const std::size_t stop = std::min(run.end, (begin / kBlock + kTile) * kBlock);
      scan_tile(segments[segment_], begin, stop);
      begin = stop;
    }
  }
  std::sort(found_.begin(), found_.end(), better);
  return found_;
}

void CellScan::scan_tile(const Segment& segment, std::size_t begin, std::size_t end) {
  const std::size_t first = begin / kBlock, block_bytes = std::size_t(codes_.ring.size) * kBlock;
  std::uint64_t wanted[kTile], masks[kTile];
  int numbers[kTile], n = 0, count = 0;
  for (int b = 0; (first + b) * kBlock < end; ++b) {
    wanted[b] = segment.rows.wanted(first + b) & rows_within(first + b, begin, end);
    numbers[n] = b, n += wanted[b] != 0;
    if (count < kWorthATable) count += std::popcount(wanted[b]);
  }
  if (count < kWorthATable) {
    for (int i = 0; i < n; ++i)
      for (std::uint64_t mask = wanted[numbers[i]]; mask; mask &= mask - 1)
        offer(segment, (first + numbers[i]) * kBlock + std::countr_zero(mask));
    return;
  }
  if (!aimed_) aim();
  int most = limit();
  if (most < 0) return;
  if (!std::exchange(filled_, true)) costs_.fill(isa_);

  std::uint16_t all_totals[kTile * kBlock];
  const Probe probe = {costs_.table.data(), costs_.weights.data(), static_cast<std::uint16_t>(most), all_totals};
  n = kernel_.filter(codes_.ring, probe, codes_.ring.size, {segment.codes + first * block_bytes, block_bytes, false}, numbers, n, masks);
  std::int32_t totals[kTile * kBlock], rows[kTile * kBlock], best[kTile * kBlock];
  std::size_t passed = 0;
  for (int i = 0; i < n; ++i)
    for (std::uint64_t mask = masks[i] & wanted[numbers[i]]; mask; mask &= mask - 1, ++passed)
      totals[passed] = all_totals[rows[passed] = numbers[i] * kBlock + std::countr_zero(mask)];

  const auto try_row = [&](std::size_t i) {
    if (totals[i] > most) return;
    offer(segment, first * kBlock + rows[i]);
    totals[i] = kMaxTotal + 1, most = limit();
  };
  if (passed > k_) {  // the best by the tables go first, and rule out most of the others
    smallest_(totals, passed, k_, best);
    std::for_each(best, best + k_, try_row);
  }
  for (std::size_t i = 0; i < passed; ++i) try_row(i);
}

// Scaling does not add up by step, so a cost has the slope that scaling has at the floor. Until there
// is a floor, the centroid's score stands in for it. The slope changes the time, never the result.
void CellScan::aim() {
  double slope = penalty_;
  if (codes_.lengths) {
    double floor = found_.size() < k_ ? 0 : found_[0].score;
    if (found_.size() < k_) {
      const Products centroid = products_of(query_.data(), codes_.centroid(cell_), codes_.width);
      floor = centroid.product / std::sqrt(centroid.square + 1e-30);
    }
    slope = std::max(floor, 0.0) / (codes_.lengths->first + codes_.lengths->second);
  }
  cheapest_ = costs_.aim(isa_, query_.data(), cell_, static_cast<float>(slope));
  rounding_ = kRounding * (length_ + 3 * slope * codes_.reach) * codes_.reach + 1e-25;
  aimed_ = true;
  // The query's first cell sets the scales. In the others a cost may be capped, which only lets more codes pass.
  if (!costs_.unit) costs_.choose_scales(rounding_);
}

// The most that a code can cost and still be among the best k.
double CellScan::ceiling() const {
  if (found_.size() < k_) return kNoCeiling;
  const double floor = found_[0].score, slope = costs_.slope;
  if (!codes_.lengths) return -floor;
  const auto [shortest, longest] = *codes_.lengths;
  if (!(floor > 0 && slope * longest <= floor)) return kNoCeiling;
  return std::max((slope * shortest - floor) * shortest, (slope * longest - floor) * longest);
}

// The same as a total of the tables. It is negative if no code of the cell is so cheap.
int CellScan::limit() const {
  const double budget = ceiling() - cheapest_ + rounding_;
  return budget < 0 ? -1 : static_cast<int>(std::min(double{kMaxTotal}, budget / costs_.unit + 1));
}

void CellScan::offer(const Segment& segment, std::size_t row) {
  codes_.point(segment.codes + row / kBlock * kBlock * codes_.ring.size + row % kBlock, cell_, point_.data());
  const auto [product, square] = products_of(query_.data(), point_.data(), codes_.width);
  const double score = codes_.lengths ? product / codes_.divisor(square) : product - penalty_ * square;
  if ((found_.size() == k_ && score < found_[0].score) || !segment.rows.has(row)) return;
  keep(found_, k_, Found{score, segment.rows.label(row), std::int64_t(row), segment_, cell_});
}

}  // namespace trellis
