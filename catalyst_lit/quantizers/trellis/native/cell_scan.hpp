// Exact search over residual codes in some cells.
#pragma once

#include "table_scan.hpp"

namespace trellis {

struct Run {  // one segment's rows of one cell
  std::int32_t cell, segment;
  std::size_t begin, end;
};

// Those that are not empty, in the order of the cells.
std::vector<Run> runs_of(std::span<const std::int32_t> cells, std::span<const Segment> segments);
// Starts to load a run's codes, of `size` bytes each.
void fetch_codes(const Segment& segment, const Run& run, std::size_t size);

// Serves one query after another.
class CellScan final : TableScan {
 public:
  CellScan(const Residuals& codes, Isa isa, double penalty)
      : TableScan(codes, codes.lengths, codes.width, isa, penalty), codes_(codes), point_(codes.width + kMaxStepDims) {}

  // The best k, best first. It is fastest if the most promising cells come first.
  std::vector<Found> run(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments,
                         std::size_t k);

 private:
  void aim() override;
  void offer(std::size_t place) override;

  const Residuals& codes_;
  std::vector<float> point_;
  const Segment* scanned_ = nullptr;
  std::size_t first_row_ = 0;  // of the tile
};

}  // namespace trellis
