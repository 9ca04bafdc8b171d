// The code that exists once for each instruction set, and the choice among them.
#pragma once

#include <cstdint>
#include <string>

#include "atoms.hpp"
#include "limits.hpp"
#include "native/isa.hpp"
#include "steps.hpp"

namespace lattice {

using namespace catalyst;

constexpr int kTile = 4;  // queries that share one pass over a block

// A query rounded to int8, four entries a word, and the integer score that a code must reach.
struct Probe {
  const std::int32_t* words;
  std::int32_t threshold;
};

// Up to 64 consecutive codes of a block that reached the threshold of one probe.
struct Hits {
  std::uint64_t mask;
  int probe, first;
};

struct Kernel {
  // n <= kBlock rows of y to their nearest points. The lattice must not be empty.
  void (*nearest)(const Atoms& atoms, const float* y, int n, std::int8_t* points);
  // Scores a whole block against 1 to kTile probes; returns how many Hits it wrote.
  int (*filter)(const std::uint32_t* block, int groups, const Probe* probes, int n_probes,
                Hits* hits);
  Halver halver = nullptr;  // without one, the codec's scalar loops do the work
};

constexpr int kMaxHits = kTile * kBlock / 32;

extern const Kernel kPortableKernel, kAvx2Kernel, kAvx512Kernel, kNeonKernel;

const Kernel& kernel_named(const std::string& name);

}  // namespace lattice
