#include "kernels.hpp"

#ifdef LATTICE_X86
#include <immintrin.h>

#include "nearest.hpp"

#define AVX512 __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni"), flatten))

namespace lattice {
namespace {

AVX512 void nearest(const Atoms& atoms, const float* y, int n, std::int8_t* points) {
  nearest_rows(atoms, y, n, points);
}

// Written as assembly because GCC copies the accumulator around the intrinsic on every step.
AVX512 inline void add_dot(__m512i& sum, __m512i codes, __m512i query) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(codes), "v"(query));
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

}  // namespace

const Kernel kAvx512Kernel = {"avx512", nearest, filter};

}  // namespace lattice
#endif
