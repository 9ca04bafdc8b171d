#include "kernels.hpp"

#ifdef CATALYST_X86
#include "nearest.hpp"
#include "native/x86.hpp"

namespace lattice {
namespace {

AVX512 void nearest(const Atoms& atoms, const float* y, int n, std::int8_t* points) {
  nearest_rows(atoms, y, n, points);
}

// N probes by 64 codes: each vector that is loaded serves four products.
template <int N>
AVX512 int filter_tile(const std::uint32_t* block, int groups, const Probe* probes, Hits* hits) {
  int n_hits = 0;
  for (int first = 0; first < kBlock; first += 64) {
    __m512i margin[N][4];
#pragma GCC unroll 16
    for (int i = 0; i < 4 * N; ++i) margin[i / 4][i % 4] = _mm512_set1_epi32(-probes[i / 4].threshold);
    int g = 0;
    do {
      __m512i codes[4];
#pragma GCC unroll 4
      for (int v = 0; v < 4; ++v) codes[v] = _mm512_loadu_si512(block + g * kBlock + first + 16 * v);
#pragma GCC unroll 4
      for (int p = 0; p < N; ++p) {
        const __m512i query = _mm512_set1_epi32(probes[p].words[g]);
#pragma GCC unroll 4
        for (int v = 0; v < 4; ++v) add_dot(margin[p][v], codes[v], query);
      }
    } while (++g < groups);

    __m512i all = _mm512_set1_epi32(-1);
#pragma GCC unroll 16
    for (int i = 0; i < 4 * N; ++i) all = _mm512_and_si512(all, margin[i / 4][i % 4]);
    if (_mm512_movepi32_mask(all) == 0xffff) continue;  // every margin is negative
#pragma GCC unroll 4
    for (int p = 0; p < N; ++p) {
      std::uint64_t below = 0;
#pragma GCC unroll 4
      for (int v = 0; v < 4; ++v) below |= std::uint64_t{_mm512_movepi32_mask(margin[p][v])} << (16 * v);
      hits[n_hits] = {~below, p, first};
      n_hits += ~below != 0;
    }
  }
  return n_hits;
}

int filter(const std::uint32_t* block, int groups, const Probe* probes, int n_probes, Hits* hits) {
  switch (n_probes) {
    case 1: return filter_tile<1>(block, groups, probes, hits);
    case 2: return filter_tile<2>(block, groups, probes, hits);
    case 3: return filter_tile<3>(block, groups, probes, hits);
    default: return filter_tile<4>(block, groups, probes, hits);
  }
}

// Where in the guide each rank is. The shifts are looked up in registers, 64 norms at a time.
AVX512 inline void guide_places(const Steps& steps, Slot whole, int n, std::uint64_t* places) {
  const int size = static_cast<int>(steps.shifts.size());
  const std::uint16_t* table = steps.shifts.data();
  alignas(64) std::uint16_t shifts[kBlock];
  for (int i = 0; i < n; i += Steps::kLanes) {
    const __m512i norms = _mm512_loadu_si512(whole.norms + i);
    __m512i found = _mm512_setzero_si512();
    for (int from = 0; from < size; from += 64) {
      const __m512i these = _mm512_permutex2var_epi16(_mm512_loadu_si512(table + from), norms,
                                                      _mm512_loadu_si512(table + from + 32));
      const __mmask32 reached = _mm512_cmpge_epu16_mask(norms, _mm512_set1_epi16(short(from)));
      found = _mm512_mask_mov_epi16(found, reached, these);
    }
    _mm512_store_si512(shifts + i, found);
  }
  for (int i = 0; i < n; ++i)
    places[i] = (std::uint64_t{whole.norms[i]} << kGuideBits) + (whole.ranks[i] >> shifts[i]);
}

// Gather instructions cost more than scalar code here. Instead, one plain load fetches the two
// steps that a rank can lie in, and eight such loads are transposed.
AVX512 void halve(const Steps& steps, Slot whole, int n, Slot left, Slot right,
                  std::uint8_t* unsure) {
  alignas(64) std::uint64_t places[kBlock];
  guide_places(steps, whole, n, places);
  const std::uint64_t* words = steps.words.data();
  const std::uint16_t* guide = steps.guide.data();
  for (int i = 0; i < n; i += 8) {
    __m512i pairs[4];
#pragma GCC unroll 4
    for (int p = 0; p < 4; ++p) {
      const std::uint64_t* place = places + i + p / 2 * 4 + p % 2;
      pairs[p] = _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_loadu_epi64(words + guide[place[0]])),
                                    _mm256_loadu_epi64(words + guide[place[2]]), 1);
    }
    const __m512i starts_low = _mm512_unpacklo_epi64(pairs[0], pairs[1]),
                  starts_high = _mm512_unpacklo_epi64(pairs[2], pairs[3]),
                  facts_low = _mm512_unpackhi_epi64(pairs[0], pairs[1]),
                  facts_high = _mm512_unpackhi_epi64(pairs[2], pairs[3]);
    const __m512i ranks = _mm512_loadu_si512(whole.ranks + i);
    const __m512i next = _mm512_shuffle_i64x2(starts_low, starts_high, 0xdd);
    const __mmask8 earlier = _mm512_cmplt_epu64_mask(ranks, next);
    const __m512i start = _mm512_mask_shuffle_i64x2(next, earlier, starts_low, starts_high, 0x88);
    const __m512i facts = _mm512_mask_shuffle_i64x2(_mm512_shuffle_i64x2(facts_low, facts_high, 0xdd),
                                                    earlier, facts_low, facts_high, 0x88);

    const __m512i count = _mm512_and_si512(facts, _mm512_set1_epi64((1ll << Steps::kCountBits) - 1));
    const __m512i rest = _mm512_sub_epi64(ranks, start);
    const __m512i quotient =
        _mm512_cvttpd_epu64(_mm512_div_pd(_mm512_cvtepu64_pd(rest), _mm512_cvtepu64_pd(count)));
    const __m512i remainder = _mm512_sub_epi64(rest, _mm512_mullo_epi64(quotient, count));
    _mm512_storeu_si512(left.ranks + i, quotient);
    _mm512_storeu_si512(right.ranks + i, remainder);
    const __m128i norms = _mm_and_si128(
        _mm512_cvtepi64_epi16(_mm512_srli_epi64(facts, Steps::kCountBits)), _mm_set1_epi16(0x7fff));
    _mm_storeu_epi16(left.norms + i, norms);
    _mm_storeu_epi16(right.norms + i, _mm_sub_epi16(_mm_loadu_epi16(whole.norms + i), norms));
    // The rank may lie beyond a narrow second step, and the rounded quotient may be off.
    unsure[i / 8] = (_mm512_movepi64_mask(facts) & ~earlier) | _mm512_cmpge_epu64_mask(remainder, count);
  }
}

}  // namespace

const Kernel kAvx512Kernel = {nearest, filter, halve};

}  // namespace lattice
#endif
