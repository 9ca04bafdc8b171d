// Codes whose point is the centroid of a cell plus a point of a ring. ../summed.py is its twin.
#pragma once

#include <array>
#include <optional>
#include <utility>

#include "kernels.hpp"

namespace trellis {

constexpr double kRounding = 3e-5;  // of the terms of a cost; far above what floats lose in it
constexpr int kMaxTotal = 65535;

using UsualLengths = std::optional<std::pair<double, double>>;  // the shortest and the longest

// What a point of that squared length is divided by.
inline double divisor_of(const UsualLengths& lengths, double square) {
  return lengths ? std::max({std::sqrt(square), lengths->first, square / lengths->second}) : 1;
}

struct Residuals {
  static constexpr int kLanes = 8;  // arrays by dimension are padded with zeros to a multiple of it

  // `centroids` is (n_cells, ring.dim), and `unit` that of the ring's points.
  Residuals(const Ring& ring, double unit, const float* centroids, std::size_t n_cells, UsualLengths lengths);

  // Writes `width` values, the point before it is scaled, and needs room for kMaxStepDims more. Byte j
  // of the code is code[j * kBlock].
  void point(const std::uint8_t* code, std::size_t cell, float* values) const;
  const float* centroid(std::size_t cell) const { return &centroids[cell * width]; }

  const Ring& ring;
  std::size_t width;
  UsualLengths lengths;
  std::vector<float> centroids;                        // by cell and dimension
  std::vector<float> points, squares;                // as the ring's, but not in whole numbers
  std::vector<std::array<float, kMaxStepDims>> by_entry;  // `points` again, in the order of `squares`
  std::vector<float> lowest, highest, mean, mean_square;  // by dimension, over its entries
  double reach = 0;                                       // no point is longer
};

// Scales a point as its quantizer's `lengths` say.
inline void scale_point(const UsualLengths& lengths, const float* values, std::size_t dim, float* point) {
  double square = 0;
  for (std::size_t j = 0; j < dim; ++j) square += double{values[j]} * values[j];
  const double divisor = divisor_of(lengths, square);
  for (std::size_t j = 0; j < dim; ++j) point[j] = static_cast<float>(values[j] / divisor);
}

struct Products {
  double product, square;
};

// query · point and |point|², summed in the same order on every CPU.
inline Products products_of(const float* query, const float* point, std::size_t width) {
  constexpr int kSums = Residuals::kLanes / 2;  // two vectors of them
  float product[2][kSums] = {}, square[2][kSums] = {};
  for (std::size_t at = 0; at < width; at += 2 * kSums)
    for (int half = 0; half < 2; ++half)
#pragma GCC unroll 1  // or it would not become vectors
      for (int l = 0; l < kSums; ++l) {
        const float value = point[at + half * kSums + l];
        product[half][l] += query[at + half * kSums + l] * value, square[half][l] += value * value;
      }
  Products sums = {};
  for (int l = 0; l < kSums; ++l) sums.product += product[0][l] + product[1][l], sums.square += square[0][l] + square[1][l];
  return sums;
}

// A code costs slope * |point|² - query · point. Within a cell that is a constant, plus for each
// dimension slope * value² - pull * value, where the value is the ring's.
struct CellCosts {
  explicit CellCosts(const Residuals& first) { use(first); }

  // Turns to other codes, which then need their own `choose_scales`.
  void use(const Residuals& other);
  // Sets `pulls` and `lows`, and returns a cost that no code of the cell is below.
  float aim(Isa isa, const float* query, std::size_t cell, float slope);
  // After `aim`: sets `scales`, `weights` and `unit`.
  void choose_scales(double least_range);
  // Sets `table`: each entry's cost above its step's low, times the step's scale, rounded down.
  void fill(Isa isa);

  const Residuals* codes;
  float slope = 0;
  std::vector<float> pulls, lows;   // by dimension; a low is at most the cost of any of its values
  std::vector<float> scales;        // by step
  std::vector<std::uint8_t> table;  // by step and entry
  std::vector<std::uint32_t> weights;  // as a Probe's
  double unit = 0;                     // the cost that a total of 1 stands for
};

}  // namespace trellis
