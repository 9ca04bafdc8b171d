#include "head_search.hpp"

#include <algorithm>
#include <limits>

#ifdef CATALYST_X86
#include "native/x86.hpp"
#endif

namespace trellis {
namespace {

constexpr std::int32_t kMaxCost = 1 << 30;  // of a word; its pairs then cannot overflow

struct Choice {
  std::int32_t costs[kMaxBooks * kWords];  // of each word, with the other books' chosen ones
  std::uint8_t words[kMaxBooks];
  std::int64_t total;  // above that of the first choice

  const std::int16_t* pairs_of(const WordSearch& search, std::size_t book) const {
    return search.pairs + (book * kWords + words[book]) * search.n_books * kWords;
  }

  std::int32_t least(std::size_t book) const {
    std::int32_t low = std::numeric_limits<std::int32_t>::max();
    for (std::size_t w = 0; w < kWords; ++w) low = std::min(low, costs[book * kWords + w]);
    return low;
  }

  std::uint8_t word_of(std::size_t book, std::int32_t cost) const {
    const std::int32_t* own = costs + book * kWords;
    return static_cast<std::uint8_t>(std::find(own, own + kWords, cost) - own);
  }

  void change(const WordSearch& search, std::size_t book, std::uint8_t word) {
    total += std::int64_t{costs[book * kWords + word]} - costs[book * kWords + words[book]];
    const std::int16_t* __restrict before = pairs_of(search, book);
    words[book] = word;
    const std::int16_t* __restrict after = pairs_of(search, book);
    for (std::size_t i = 0, all = search.n_books * kWords; i < all; ++i) costs[i] += after[i] - before[i];
  }

  // Takes each book's cheapest word in turn, until a whole turn changes none.
  void settle(const WordSearch& search) {
    constexpr std::size_t kMostTurns = 16;
    for (std::size_t i = 0, calm = 0; calm < search.n_books && i < kMostTurns * search.n_books; ++i, ++calm) {
      const std::size_t book = i % search.n_books;
      if (const std::int32_t low = least(book); low < costs[book * kWords + words[book]])
        change(search, book, word_of(book, low)), calm = 0;
    }
  }
};

void run_portable(const WordSearch& search, const std::int32_t* costs, std::uint8_t* code) {
  const std::size_t all = search.n_books * kWords;
  Choice choices[2] = {}, *best = choices, *tried = choices + 1;
  for (std::size_t i = 0; i < all; ++i) best->costs[i] = std::clamp(costs[i], -kMaxCost, kMaxCost);
  for (std::size_t book = 0; book < search.n_books; ++book) {
    best->words[book] = best->word_of(book, best->least(book));
    const std::int16_t* pairs = best->pairs_of(search, book);
    for (std::size_t i = 0; i < all; ++i) best->costs[i] += pairs[i];
  }
  best->settle(search);
  const std::uint8_t* shake = search.shakes;
  for (std::size_t round = 0; round < search.n_rounds; ++round) {
    *tried = *best;
    for (std::size_t s = 0; s < search.n_shakes; ++s, shake += 2)
      tried->change(search, shake[0], static_cast<std::uint8_t>(tried->words[shake[0]] + shake[1]));
    tried->settle(search);
    if (tried->total < best->total) std::swap(best, tried);
  }
  std::copy_n(best->words, search.n_books, code);
}

#ifdef CATALYST_X86
AVX2 void run_avx2(const WordSearch& search, const std::int32_t* costs, std::uint8_t* code) { run_portable(search, costs, code); }
#endif

}  // namespace

void WordSearch::run([[maybe_unused]] catalyst::Isa isa, const std::int32_t* costs, std::uint8_t* code) const {
#ifdef CATALYST_X86
  if (isa != catalyst::Isa::portable) return run_avx2(*this, costs, code);
#endif
  run_portable(*this, costs, code);
}

}  // namespace trellis
