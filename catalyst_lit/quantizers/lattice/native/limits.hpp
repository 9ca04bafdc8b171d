// Sizes that every part of the lattice relies on. counting.py refuses anything beyond them.
#pragma once

namespace lattice {

constexpr int kMaxDim = 256;
constexpr int kMaxR2 = 2048;  // entries stay within +-45
constexpr int kMaxLimbs = 9;  // 64-bit words in a count; codes have at most 512 bits

// Codes are decoded kBlock at a time, into a *block*: for each group of four coordinates, one
// 32-bit word per code, holding the four entries plus kBias as bytes. That is the operand that
// the integer dot-product instructions take.
constexpr int kBlock = 256;
constexpr int kBias = 64;

}  // namespace lattice
