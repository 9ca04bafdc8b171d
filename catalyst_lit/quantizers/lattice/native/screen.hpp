// Ruling codes out for one query after decoding only half of each.
#pragma once

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <vector>

#include "codec.hpp"
#include "kernels.hpp"

namespace lattice {

// Decodes the half in which the query is longer. By Cauchy-Schwarz the other half adds at most the
// product of its two lengths to the score. That bound is written as one more group of the block,
// so the kernel's ordinary filter applies it.
class Screen {
 public:
  Screen(const Codec& codec, const Kernel& kernel, const std::int32_t* query)
      : codec_(codec), kernel_(kernel) {
    const auto* levels = reinterpret_cast<const std::int8_t*>(query);
    const int left_groups = codec.half_groups(false);
    int squares[2] = {}, sums[2] = {};
    for (int i = 0; i < codec.dim(); ++i) {
      squares[i >= 4 * left_groups] += levels[i] * levels[i];
      sums[i >= 4 * left_groups] += levels[i];
    }
    right_ = squares[1] > squares[0];
    groups_ = codec.half_groups(right_);
    missing_bias_ = kBias * sums[!right_];
    query += right_ ? left_groups : 0;
    words_.assign(query, query + groups_);
    words_.push_back(0x01010101 * kWeight);
    // The four bytes sum to bound / kWeight. None is above sqrt(kMaxR2 * kMaxDim / 2) * 127 /
    // (4 * kWeight) + 1 = 255, and the AVX2 kernel's 16-bit pairs hold 2 * 255 * kWeight.
    for (int norm = 0; norm <= codec.r2(); ++norm) {
      const auto units = std::uint32_t(std::sqrt(double(norm) * squares[!right_]) / kWeight) + 1;
      bounds_.push_back(units / 4 * 0x01010101u + (0x010101u >> 8 * (3 - units % 4)));
    }
  }

  // Writes which of n <= kBlock codes may reach `threshold`, and returns how many. Uses `block`.
  int pass(const std::uint8_t* codes, int n, std::int32_t threshold, std::uint32_t* block,
           Codec::Scratch& scratch, int* passed) const {
    const std::uint16_t* norms = codec_.decode_half(codes, n, right_, block, scratch);
    std::uint32_t* bounds = block + groups_ * kBlock;
    for (int i = 0; i < n; ++i) bounds[i] = bounds_[norms[i]];
    const Probe probe = {words_.data(), threshold - missing_bias_};
    Hits hits[kMaxHits];
    const int n_hits = kernel_.filter(block, groups_ + 1, &probe, 1, hits);
    int count = 0;
    for (int h = 0; h < n_hits; ++h)
      for (std::uint64_t mask = hits[h].mask; mask; mask &= mask - 1) {
        passed[count] = hits[h].first + std::countr_zero(mask);
        count += passed[count] < n;
      }
    return count;
  }

 private:
  static constexpr int kWeight = 64;

  const Codec& codec_;
  const Kernel& kernel_;
  bool right_;
  int groups_, missing_bias_;
  std::vector<std::int32_t> words_;
  std::vector<std::uint32_t> bounds_;  // by the other half's squared norm
};

}  // namespace lattice
