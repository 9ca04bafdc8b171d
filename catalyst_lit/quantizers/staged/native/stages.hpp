// The two stages of a code, and what their bits mean (docs/formats.md). ../reference.py is their twin.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

#include "native/aligned.hpp"

namespace staged {

using namespace catalyst;

constexpr std::size_t kEntries = 16;      // codewords that a nibble chooses among
constexpr std::size_t kMostPlanes = 256;  // bytes of a first stage; its sums then fit 16 bits
constexpr std::size_t kRun = 32;          // axes of the second stage that are read at once
constexpr int kMaxDepth = 8, kFullSlope = 4096;

// What a byte stands for: 8 steps for each doubling, from 2^-16 on.
inline float gain_of(std::uint32_t byte) { return std::bit_cast<float>((byte << 20) + (111u << 23)); }

// Each of the first axes belongs to one nibble, which picks one of 16 codewords for all of its axes.
// Nibble n is the low half of byte n or, from n = size on, the high half of byte n - size.
struct First {
  First(std::size_t size, std::span<const std::int32_t> nibbles, std::span<const float> codewords, std::span<const float> importance);

  void encode(const float* row, std::uint8_t* code) const;
  void decode(const std::uint8_t* code, float* row) const;

  std::size_t size, dim;
  std::vector<std::int32_t> nibbles;
  Aligned<float> codewords;  // by axis and entry
  std::vector<float> importance;
};

// Axes of falling depth. One bit of each goes through a convolutional code, which gives the lowest
// two bits of the number of its level. Its other bits are the rest of that number.
struct Second {
  // One bit plane of one run of axes: the bits `mask` of the 8 bytes at `byte`, after `shift`.
  struct Field {
    std::uint16_t byte, shift;
    std::uint32_t mask;
  };

  // `bends` has one value for each depth. Throws std::invalid_argument unless they make a code.
  Second(std::span<const std::uint8_t> depths, std::span<const std::int32_t> bends, std::span<const float> importance);

  // Values are in the units of the levels, which reach to about ±kFullSlope / 2.
  void encode(const float* rows, std::size_t n, std::uint8_t* codes) const;
  void decode(const std::uint8_t* code, float* row) const;

  std::size_t size, dim;
  std::vector<std::uint8_t> depths;
  std::vector<float> importance;
  std::size_t plane_starts[kMaxDepth];          // in bits
  std::vector<std::int16_t> levels[kMaxDepth];  // by depth, less 1
  std::vector<std::int16_t> below[kMaxDepth];   // by whole value from -kFullSlope / 2: the last level up to it

  // For the kernels, which work the levels out. The last four go by axis, up to a whole run.
  std::vector<Field> fields;
  Aligned<std::uint16_t> steps, starts, slopes, bends;
};

// The lowest two bits of a level's number, from the code's bits with those of 5 earlier axes below them.
constexpr int kMemory = 5;
template <typename Bits>
constexpr Bits lowest_bit(Bits window) { return window >> 2; }
template <typename Bits>
constexpr Bits second_bit(Bits window) { return window >> 5 ^ window >> 3 ^ window; }

}  // namespace staged
