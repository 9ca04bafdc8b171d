// The part of an exact search that every kind of list shares. A list has byte tables of its own, which
// rule out most of its codes; the rest are scored exactly.
#pragma once

#include "native/rows.hpp"
#include "native/smallest.hpp"
#include "residuals.hpp"

namespace trellis {

// If points are scaled, a score is query · point. If not, it is that less `penalty` * |point|².
class TableScan {
 protected:
  static constexpr int kTile = 16;  // blocks that are filtered together

  TableScan(const Residuals& ring, const UsualLengths& lengths, std::size_t width, Isa isa, double penalty)
      : lengths_(lengths), isa_(isa), kernel_(kernel_for(isa)), penalty_(penalty), costs_(ring), query_(width) {}

  void start(const float* query, std::size_t dim, std::size_t k);
  // Offers the codes of n blocks that are `wanted`, unless the tables rule them out.
  void scan_tile(const std::uint8_t* blocks, std::size_t block_bytes, const std::uint64_t* wanted, int n);
  // Aims `costs_` at the list, and sets `slope_`, `cheapest_` and `rounding_`.
  virtual void aim() = 0;
  // Scores the code at that place of the tile.
  virtual void offer(std::size_t place) = 0;

  double slope_for(const Products& centroid) const;
  double rounding_for(double reach) const { return kRounding * (length_ + 3 * slope_ * reach) * reach + 1e-25; }
  double ceiling() const;
  void keep_if_good(const Products& point, const RowSet& rows, std::size_t row);

  const UsualLengths lengths_;
  const Isa isa_;
  const Kernel& kernel_;
  const double penalty_;
  CellCosts costs_;
  std::vector<float> query_;
  std::vector<Found> found_;  // once there are k, a heap with the worst on top
  std::size_t k_ = 0;
  double length_ = 0;                                // of the query
  double slope_ = 0, cheapest_ = 0, rounding_ = 0;  // in the list
  std::int32_t cell_ = 0, segment_ = 0;
  bool aimed_ = false, filled_ = false;

 private:
  int limit() const;

  Smallest smallest_;
};

}  // namespace trellis
