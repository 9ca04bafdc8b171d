// The code that is compiled once for each instruction set: project.hpp, viterbi.hpp and filter.hpp.
// This file includes all of the standard library that they use.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <utility>
#include <vector>

#include "native/isa.hpp"
#include "ring.hpp"

namespace trellis {

using namespace catalyst;

constexpr int kMaxMargin = 64, kMaxTries = 32;
constexpr int kGroup = 4;
constexpr int kAxesPerPanel = 32;

// Axes in 16-bit integers. projection.py says what each part is.
struct Projection {
  std::size_t din, dout;
  const float* mean;
  const std::uint16_t* panels;  // signed: by panel, pair of inputs, axis, and input of the pair
  float top, unit;
};

// How to search for a row's code. Values are compared on a grid of 16-bit levels.
struct Encoding {
  const float* origin;         // by dimension: the value at level 0
  const float* top;            // by dimension: the last level; values beyond are clipped
  const std::uint16_t* levels;  // of the points, by dimension and entry
  float levels_per_unit;
  int margin;  // steps on each side of the seam that rank the states there
  int tries;   // how many of those states to close the ring at
};

// A query's costs in bytes, rounded down. A code that can still be a match has a total, of weight
// times the capped sum of each plane's costs, of at most `limit`. So has any first part of it.
struct Probe {
  const std::uint8_t* costs;     // by step and entry
  const std::uint32_t* weights;  // two words for each plane, as `weight` takes them
  std::uint16_t limit;
  std::uint16_t* totals = nullptr;  // optional, by block and code: gets those of the blocks that get masks
};

// Blocks in memory: of byte planes, or of entries, which have one plane for each step.
struct Blocks {
  const std::uint8_t* first;
  std::size_t stride;
  bool entries;
};

struct Kernel {
  void (*project)(const Projection& axes, const float* rows, std::size_t n, float* outputs);
  // For each axis of n panels, a whole number that orders as the row's output plus the axis's bias does.
  // An infinite bias gives the largest of all, whatever the row.
  void (*panel_keys)(const Projection& axes, const float* biases, const float* row, const std::int32_t* panels, std::size_t n,
                     std::int32_t* keys);
  void (*encode)(const Ring& ring, const Encoding& how, const float* rows, std::size_t n, std::uint8_t* codes);
  // Writes the entries of n blocks of planes.
  void (*spread)(const Ring& ring, const std::uint8_t* planes, int n, std::uint8_t* entries);
  // Of the n blocks in `numbers`, keeps those in which a code passes the probe's first `n_planes`, and
  // returns how many. If there are `masks`, they get the codes that pass in each.
  int (*filter)(const Ring& ring, const Probe& probe, int n_planes, Blocks blocks, int* numbers, int n,
                std::uint64_t* masks);
  // A first pass for kGroup probes at once, which share their loads of n <= 64 blocks of entries. Sets
  // a bit of kept[p] for each block in which a code passes probe p.
  void (*sift)(const Ring& ring, const Probe* const* probes, int n_planes, Blocks blocks, int n, std::uint64_t* kept);
};

extern const Kernel kPortableKernel, kAvx2Kernel, kAvx512Kernel, kGfniKernel, kNeonKernel;

inline const Kernel& kernel_for([[maybe_unused]] Isa isa) {
#ifdef CATALYST_X86
  if (isa == Isa::avx512) return __builtin_cpu_supports("gfni") ? kGfniKernel : kAvx512Kernel;
  if (isa == Isa::avx2) return kAvx2Kernel;
#endif
#ifdef CATALYST_NEON
  if (isa == Isa::neon) return kNeonKernel;
#endif
  return kPortableKernel;
}

}  // namespace trellis
