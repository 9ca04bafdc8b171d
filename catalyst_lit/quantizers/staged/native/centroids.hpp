// The centroids of a code's cells, in bytes. ../centroids.py says what each array is, and is their twin.
#pragma once

#include "kernels.hpp"

namespace staged {

struct Centroids {
  struct Scratch {
    Aligned<std::uint16_t> levels;
    Aligned<std::uint8_t> digits;
    Aligned<std::int32_t> sums;
  };

  // `levels` is (size, dim).
  Centroids(const std::int8_t* levels, std::size_t dim, std::span<const float> scales, std::span<const float> offsets,
          std::span<const float> rates, float probe_decay);

  // Writes the product of the first `dim` values with each centroid.
  void products(const Kernel& kernel, const float* values, float* products, Scratch& scratch) const;
  // How many rows are enough, once the scores have fallen by so much over so many cells.
  std::size_t rows_wanted(std::size_t usual, std::size_t probed, float fall) const;

  std::size_t size, dim, padded_size, padded_dim;
  Aligned<std::uint8_t> panels;
  std::vector<std::int32_t> level_sums;
  std::vector<float> scales, offsets, rates;
  float probe_decay;
};

}  // namespace staged
