// What a kernel needs to split many ranks at once, where they fit in 64 bits.
#pragma once

#include <cstdint>
#include <vector>

namespace lattice {

constexpr int kGuideBits = 8;

// The ranks of one norm fall into *steps*, one for each norm of the left half.
struct Steps {
  static constexpr int kCountBits = 48;
  static constexpr int kLanes = 32;

  // Two words a step. The first is its first rank. The second is the number of right halves, then
  // from bit kCountBits the left norm, and in the top bit whether it is narrower than a guide entry.
  std::vector<std::uint64_t> words;
  std::vector<std::uint16_t> shifts;  // by norm, padded to whole 64s: rank >> shift is its top bits
  std::vector<std::uint16_t> guide;   // by norm and top bits: the first word of the least step
  bool small = false;                 // every rank is below 2^kCountBits
};

// Ranks and squared norms, kBlock of each.
struct Slot {
  std::uint64_t* ranks;
  std::uint16_t* norms;
};

// Splits n ranks, a multiple of kLanes. Sets the bits in `unsure` of the few that it may get wrong.
using Halver = void (*)(const Steps& steps, Slot whole, int n, Slot left, Slot right,
                        std::uint8_t* unsure);

}  // namespace lattice
