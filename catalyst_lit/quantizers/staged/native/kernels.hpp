// The loops of a search that are compiled once for each instruction set: loops.hpp.
// This file includes all of the standard library that they use.
#pragma once

#include <algorithm>
#include <bit>
#include <cstring>
#include <limits>
#include <utility>
#include <vector>

#include "native/isa.hpp"
#include "native/probing.hpp"
#include "stages.hpp"

namespace staged {

// Listings lie in blocks: byte 0 of so many first stages, then byte 1 and so on, then their terms.
// A term is a float, whose lowest byte is also the first stage's gain.
constexpr std::size_t kBlock = 16;
constexpr std::size_t kCellsPerPanel = 64;
constexpr int kDigit = 64;  // a query meets the centroids as two digits of this base
constexpr int kTableZero = 63;  // a table's bytes lie within so much of it, so two of them fit a byte
constexpr std::int32_t kNever = std::numeric_limits<std::int32_t>::max();  // the key of what cannot be found

inline std::size_t rounded_up(std::size_t n, std::size_t step) { return (n + step - 1) / step * step; }
inline std::size_t block_bytes(std::size_t planes) { return kBlock * (planes + sizeof(float)); }

struct Tables {
  std::size_t planes;
  const std::uint8_t* bytes;  // by nibble and entry
  float unit;
};

struct Selection {
  Aligned<std::int32_t> minima, keys, places, ranks;
};

struct Kernel {
  // Writes `values` as 16-bit levels of at most `top`, and returns the value of a level of 1.
  float (*set_levels)(const float* values, std::size_t n, float top, std::uint16_t* levels);
  // A panel's signed bytes go by four axes, cell, and axis of the four. `digits` has the high ones, then the
  // low ones, all below 128. The sums may wrap.
  void (*centroid_products)(const std::uint8_t* panels, std::size_t n_panels, const std::uint8_t* digits, std::size_t width,
                          std::int32_t* sums);
  // Writes the query's product with each codeword, as floats and as bytes. Returns the bytes' unit.
  float (*fill_tables)(const First& first, const float* query, float* products, std::uint8_t* bytes);
  // Writes a key for each listing of n blocks: the better its score, the smaller. Meanwhile it fetches as
  // many blocks from `ahead`, up to `ahead_end`.
  void (*scan)(const Tables& tables, const std::uint8_t* blocks, std::size_t n, float constant, std::int32_t* keys,
               const std::uint8_t* ahead, const std::uint8_t* ahead_end);
  // Writes the places of the `count` smallest keys, smallest first and ties by place. n is a multiple of kBlock.
  void (*smallest)(const std::int32_t* keys, std::size_t n, std::size_t count, std::int32_t* places, Selection& scratch);
  // The sum of each axis's level times its weight. It may read 7 bytes beyond the code.
  std::int64_t (*second_product)(const Second& second, const std::uint16_t* weights, const std::uint8_t* code);
};

extern const Kernel kPortableKernel, kAvx2Kernel, kAvx512Kernel, kNeonKernel;

inline const Kernel& kernel_for([[maybe_unused]] Isa isa) {
#ifdef CATALYST_X86
  if (isa == Isa::avx512) return kAvx512Kernel;
  if (isa == Isa::avx2) return kAvx2Kernel;
#endif
#ifdef CATALYST_NEON
  if (isa == Isa::neon) return kNeonKernel;
#endif
  return kPortableKernel;
}

inline void prefetch([[maybe_unused]] const void* from) {
#ifdef __GNUC__
  __builtin_prefetch(from);
#endif
}

}  // namespace staged
