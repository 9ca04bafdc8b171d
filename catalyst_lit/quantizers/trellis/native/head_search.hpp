// Choosing one codeword from each codebook, so that their sum is near a row. ../head_search.py is its twin.
#pragma once

#include <cstddef>
#include <cstdint>

#include "native/isa.hpp"

namespace trellis {

constexpr std::size_t kCodewords = 256, kMaxCodebooks = 8;

// A choice costs the sum of its codewords' own costs and of those of each pair of them. All are whole
// numbers, so every kernel makes the same choice.
struct CodewordSearch {
  std::size_t n_codebooks;
  const std::int16_t* pairs;   // by two codewords, counted through all codebooks; 0 within a codebook
  const std::uint8_t* shakes;  // by round and shake: a codebook, and how far its codeword moves on
  std::size_t n_rounds, n_shakes;

  // `costs` has those of the row's codewords.
  void run(catalyst::Isa isa, const std::int32_t* costs, std::uint8_t* code) const;
};

}  // namespace trellis
