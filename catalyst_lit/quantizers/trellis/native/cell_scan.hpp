// Exact search over residual codes in some cells. Each cell has byte tables of its own, which rule
// out most of its codes; the rest are scored exactly.
#pragma once

#include <span>

#include "native/rows.hpp"
#include "native/smallest.hpp"
#include "residuals.hpp"

namespace trellis {

// Serves one query after another. If points are scaled, a score is query · point. If not, it is
// that less `penalty` * |point|².
class CellScan {
 public:
  CellScan(const Residuals& codes, Isa isa, double penalty);

  // The best k, best first. It is fastest if the most promising cells come first.
  std::vector<Found> run(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments,
                         std::size_t k);

 private:
  static constexpr int kTile = 16;  // blocks that are filtered together

  struct Run {  // one segment's rows of one cell
    std::int32_t cell, segment;
    std::size_t begin, end;
  };

  void scan_tile(const Segment& segment, std::size_t begin, std::size_t end);
  void aim();
  double ceiling() const;
  int limit() const;
  void offer(const Segment& segment, std::size_t row);

  const Residuals& codes_;
  const Isa isa_;
  const Kernel& kernel_;
  const double penalty_;
  CellCosts costs_;
  std::vector<float> query_, point_;
  std::vector<Run> runs_;
  Smallest smallest_;

  std::vector<Found> found_;  // once there are k, a heap with the worst on top
  std::size_t k_ = 0;
  double length_ = 0, rounding_ = 0;  // of the query
  double cheapest_ = 0;               // in the cell
  std::int32_t cell_ = 0, segment_ = 0;
  bool aimed_ = false, filled_ = false;
};

}  // namespace trellis
