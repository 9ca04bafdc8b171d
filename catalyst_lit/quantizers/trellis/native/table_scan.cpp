#include "table_scan.hpp"

#include <limits>

namespace trellis {
namespace {

constexpr double kNoCeiling = std::numeric_limits<double>::infinity();
constexpr int kWorthATable = 4;  // rows; fewer are scored at once

}  // namespace

void TableScan::start(const float* query, std::size_t dim, std::size_t k) {
  std::copy_n(query, dim, query_.begin());
  length_ = std::sqrt(products_of(query_.data(), query_.data(), query_.size()).square);
  k_ = k;
}

void TableScan::scan_tile(const std::uint8_t* blocks, std::size_t block_bytes, const std::uint64_t* wanted, int n_blocks) {
  std::uint64_t masks[kTile];
  int numbers[kTile], n = 0, count = 0;
  for (int b = 0; b < n_blocks; ++b) {
    numbers[n] = b, n += wanted[b] != 0;
    if (count < kWorthATable) count += std::popcount(wanted[b]);
  }
  if (count < kWorthATable) {
    for (int i = 0; i < n; ++i)
      for (std::uint64_t mask = wanted[numbers[i]]; mask; mask &= mask - 1) offer(numbers[i] * kBlock + std::countr_zero(mask));
    return;
  }
  if (!std::exchange(aimed_, true)) aim();
  int most = limit();
  if (most < 0) return;
  if (!std::exchange(filled_, true)) costs_.fill(isa_);

  std::uint16_t all_totals[kTile * kBlock];
  const Ring& ring = costs_.codes->ring;
  const Probe probe = {costs_.table.data(), costs_.weights.data(), static_cast<std::uint16_t>(most), all_totals};
  n = kernel_.filter(ring, probe, ring.size, {blocks, block_bytes, false}, numbers, n, masks);
  std::int32_t totals[kTile * kBlock], rows[kTile * kBlock], best[kTile * kBlock];
  std::size_t passed = 0;
  for (int i = 0; i < n; ++i)
    for (std::uint64_t mask = masks[i] & wanted[numbers[i]]; mask; mask &= mask - 1, ++passed)
      totals[passed] = all_totals[rows[passed] = numbers[i] * kBlock + std::countr_zero(mask)];

  const auto try_row = [&](std::size_t i) {
    if (totals[i] > most) return;
    offer(rows[i]);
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
double TableScan::slope_for(const Products& centroid) const {
  if (!lengths_) return penalty_;
  const double floor = found_.size() < k_ ? centroid.product / std::sqrt(centroid.square + 1e-30) : found_[0].score;
  return static_cast<float>(std::max(floor, 0.0) / (lengths_->first + lengths_->second));
}

// The most that a code can cost and still be among the best k.
double TableScan::ceiling() const {
  if (found_.size() < k_) return kNoCeiling;
  const double floor = found_[0].score;
  if (!lengths_) return -floor;
  const auto [shortest, longest] = *lengths_;
  if (!(floor > 0 && slope_ * longest <= floor)) return kNoCeiling;
  return std::max((slope_ * shortest - floor) * shortest, (slope_ * longest - floor) * longest);
}

// The same as a total of the tables. It is negative if no code of the list is so cheap.
int TableScan::limit() const {
  const double budget = ceiling() - cheapest_ + rounding_;
  return budget < 0 ? -1 : static_cast<int>(std::min(double{kMaxTotal}, budget / costs_.unit + 1));
}

void TableScan::keep_if_good(const Products& point, const RowSet& rows, std::size_t row) {
  const double score = lengths_ ? point.product / divisor_of(lengths_, point.square) : point.product - penalty_ * point.square;
  if ((found_.size() == k_ && score < found_[0].score) || !rows.has(row)) return;
  keep(found_, k_, Found{score, rows.label(row), std::int64_t(row), segment_, cell_});
}

}  // namespace trellis
