// Float vectors as whole numbers, so that sums are exact and every kernel gives the same result.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <stdexcept>

namespace lattice {

inline double largest_magnitude(const float* y, int dim) {
  std::int32_t top = 0;  // magnitudes of floats order as their bits do
  for (int i = 0; i < dim; ++i) top = std::max(top, std::bit_cast<std::int32_t>(y[i]) & 0x7fffffff);
  if (top >= 0x7f800000) throw std::invalid_argument("a vector holds NaN or an infinite value");
  return std::bit_cast<float>(top);
}

// The power of two that brings `largest` just under 2^32.
inline double fixed_point_scale(double largest) {
  const std::uint64_t exponent = largest ? std::bit_cast<std::uint64_t>(largest) >> 52 : 1023;
  return std::bit_cast<double>((2 * 1023 + 31 - exponent) << 52);
}

// out = round(y * scale). Returns the largest magnitude in `out`. reference.fixed_point is its twin.
inline double to_fixed_point(const float* y, int dim, double* out) {
  const double largest = largest_magnitude(y, dim), scale = fixed_point_scale(largest);
  constexpr double kRound = 0x1.8p52;  // adding it drops the fraction, ties to even
  for (int i = 0; i < dim; ++i) out[i] = (y[i] * scale + kRound) - kRound;
  return (largest * scale + kRound) - kRound;
}

}  // namespace lattice
