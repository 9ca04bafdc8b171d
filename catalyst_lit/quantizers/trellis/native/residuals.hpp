// Codes whose point is the centre of a cell plus a point of a ring. ../residual.py is its twin.
#pragma once

#include <array>
#include <optional>
#include <utility>

#include "kernels.hpp"

namespace trellis {

struct Residuals {
  static constexpr int kLanes = 8;  // arrays by dimension are padded with zeros to a multiple of it

  // `centres` is (n_cells, ring.dim), and `unit` that of the ring's points.
  Residuals(const Ring& ring, double unit, const float* centres, std::size_t n_cells,
            std::optional<std::pair<double, double>> lengths);

  // Writes `width` values, the point before it is scaled, and needs room for kMaxStepDims more. Byte j
  // of the code is code[j * kBlock].
  void point(const std::uint8_t* code, std::size_t cell, float* values) const;
  // What a point of that squared length is divided by.
  double divisor(double square) const {
    return lengths ? std::max({std::sqrt(square), lengths->first, square / lengths->second}) : 1;
  }
  const float* centre(std::size_t cell) const { return &centres[cell * width]; }

  const Ring& ring;
  std::size_t width, n_cells;
  std::optional<std::pair<double, double>> lengths;  // the shortest and the longest usual one
  std::vector<float> centres;                        // by cell and dimension
  std::vector<float> points, squares;                // as the ring's, but not in whole numbers
  std::vector<std::array<float, kMaxStepDims>> by_entry;  // `points` again, in the order of `squares`
  std::vector<float> lowest, highest, mean, mean_square;  // by dimension, over its entries
  double reach = 0;                                       // no point is longer
};

// A code costs slope * |point|² - query · point. Within a cell that is a constant, plus for each
// dimension slope * value² - pull * value, where the value is the ring's.
struct CellCosts {
  explicit CellCosts(const Residuals& codes);

  // Sets `pulls` and `lows`, and returns a cost that no code of the cell is below.
  float aim(Isa isa, const float* query, std::size_t cell, float slope);
  // Sets `table`: each entry's cost above its step's low, times the step's scale, rounded down.
  void fill(Isa isa);

  const Residuals& codes;
  float slope = 0;
  std::vector<float> pulls, lows;   // by dimension; a low is at most the cost of any of its values
  std::vector<float> scales;        // by step
  std::vector<std::uint8_t> table;  // by step and entry
};

}  // namespace trellis
