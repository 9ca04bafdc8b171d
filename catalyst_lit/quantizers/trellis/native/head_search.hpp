// Choosing one word from each book, so that their sum is near a row. ../head_search.py is its twin.
#pragma once

#include <cstddef>
#include <cstdint>

#include "native/isa.hpp"

namespace trellis {

constexpr std::size_t kWords = 256, kMaxBooks = 8;

// A choice costs the sum of its words' own costs and of those of each pair of them. All are whole
// numbers, so every kernel makes the same choice.
struct WordSearch {
  std::size_t n_books;
  const std::int16_t* pairs;   // by two words, counted through all books; 0 within a book
  const std::uint8_t* shakes;  // by round and shake: a book, and how far its word moves on
  std::size_t n_rounds, n_shakes;

  // `costs` has those of the row's words.
  void run(catalyst::Isa isa, const std::int32_t* costs, std::uint8_t* code) const;
};

}  // namespace trellis
