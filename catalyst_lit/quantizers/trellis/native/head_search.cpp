#include "head_search.hpp"

#include <algorithm>
#include <limits>

#ifdef CATALYST_X86
#include "native/x86.hpp"
#endif

namespace trellis {
namespace {

constexpr std::int32_t kMaxCost = 1 << 30;  // of a codeword; its pairs then cannot overflow

struct Choice {
  std::int32_t costs[kMaxCodebooks * kCodewords];  // of each codeword, with the other codebooks' chosen ones
  std::uint8_t codewords[kMaxCodebooks];
  std::int64_t total;  // above that of the first choice

  const std::int16_t* pairs_of(const CodewordSearch& search, std::size_t codebook) const {
    return search.pairs + (codebook * kCodewords + codewords[codebook]) * search.n_codebooks * kCodewords;
  }

  std::int32_t least(std::size_t codebook) const {
    std::int32_t low = std::numeric_limits<std::int32_t>::max();
    for (std::size_t w = 0; w < kCodewords; ++w) low = std::min(low, costs[codebook * kCodewords + w]);
    return low;
  }

  std::uint8_t codeword_of(std::size_t codebook, std::int32_t cost) const {
    const std::int32_t* own = costs + codebook * kCodewords;
    return static_cast<std::uint8_t>(std::find(own, own + kCodewords, cost) - own);
  }

  void change(const CodewordSearch& search, std::size_t codebook, std::uint8_t codeword) {
    total += std::int64_t{costs[codebook * kCodewords + codeword]} - costs[codebook * kCodewords + codewords[codebook]];
    const std::int16_t* __restrict before = pairs_of(search, codebook);
    codewords[codebook] = codeword;
    const std::int16_t* __restrict after = pairs_of(search, codebook);
    for (std::size_t i = 0, all = search.n_codebooks * kCodewords; i < all; ++i) costs[i] += after[i] - before[i];
  }

  // Takes each codebook's cheapest codeword in turn, until a whole turn changes none.
  void settle(const CodewordSearch& search) {
    constexpr std::size_t kMostSweeps = 16;
    for (std::size_t i = 0, calm = 0; calm < search.n_codebooks && i < kMostSweeps * search.n_codebooks; ++i, ++calm) {
      const std::size_t codebook = i % search.n_codebooks;
      if (const std::int32_t low = least(codebook); low < costs[codebook * kCodewords + codewords[codebook]])
        change(search, codebook, codeword_of(codebook, low)), calm = 0;
    }
  }
};

void run_portable(const CodewordSearch& search, const std::int32_t* costs, std::uint8_t* code) {
  const std::size_t all = search.n_codebooks * kCodewords;
  Choice choices[2] = {}, *best = choices, *tried = choices + 1;
  for (std::size_t i = 0; i < all; ++i) best->costs[i] = std::clamp(costs[i], -kMaxCost, kMaxCost);
  for (std::size_t codebook = 0; codebook < search.n_codebooks; ++codebook) {
    best->codewords[codebook] = best->codeword_of(codebook, best->least(codebook));
    const std::int16_t* pairs = best->pairs_of(search, codebook);
    for (std::size_t i = 0; i < all; ++i) best->costs[i] += pairs[i];
  }
  best->settle(search);
  const std::uint8_t* shake = search.shakes;
  for (std::size_t round = 0; round < search.n_rounds; ++round) {
    *tried = *best;
    for (std::size_t s = 0; s < search.n_shakes; ++s, shake += 2)
      tried->change(search, shake[0], static_cast<std::uint8_t>(tried->codewords[shake[0]] + shake[1]));
    tried->settle(search);
    if (tried->total < best->total) std::swap(best, tried);
  }
  std::copy_n(best->codewords, search.n_codebooks, code);
}

#ifdef CATALYST_X86
AVX2 void run_avx2(const CodewordSearch& search, const std::int32_t* costs, std::uint8_t* code) { run_portable(search, costs, code); }
#endif

}  // namespace

void CodewordSearch::run([[maybe_unused]] catalyst::Isa isa, const std::int32_t* costs, std::uint8_t* code) const {
#ifdef CATALYST_X86
  if (isa != catalyst::Isa::portable) return run_avx2(*this, costs, code);
#endif
  run_portable(*this, costs, code);
}

}  // namespace trellis
