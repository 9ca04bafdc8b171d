// The code that exists once for each instruction set, and the choice among them.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "atoms.hpp"
#include "decoder.hpp"
#include "limits.hpp"
#include "steps.hpp"

#if defined(__x86_64__) && defined(__GNUC__)
#define LATTICE_X86 1
#endif

namespace lattice {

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
  const char* name;
  // n <= kBlock rows of y to their nearest points. The lattice must not be empty.
  void (*nearest)(const Atoms& atoms, const float* y, int n, std::int8_t* points);
  // Scores a whole block against 1 to kTile probes; returns how many Hits it wrote.
  int (*filter)(const std::uint32_t* block, int groups, const Probe* probes, int n_probes,
                Hits* hits);
  void (*run_decoder)(const Decoder& decoder, const Decoding& job);
  Halver halver = nullptr;  // without one, the codec's scalar loops do the work
};

constexpr int kMaxHits = kTile * kBlock / 32;

extern const Kernel kPortableKernel, kAvx2Kernel, kAvx512Kernel;

// Those that this CPU runs, fastest first.
std::vector<const Kernel*> available_kernels();
const Kernel& kernel_named(const std::string& name);

}  // namespace lattice
