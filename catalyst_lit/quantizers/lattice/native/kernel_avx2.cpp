#include "kernels.hpp"

#ifdef LATTICE_X86
#include "nearest.hpp"
#include "x86.hpp"

namespace lattice {
namespace {

AVX2 void nearest(const Atoms& atoms, const float* y, int n, std::int8_t* points) {
  nearest_rows(atoms, y, n, points);
}

AVX2 int filter(const std::uint32_t* block, int groups, const Probe* probes, int n_probes,
                Hits* hits) {
  const __m256i ones = _mm256_set1_epi16(1);
  int n_hits = 0;
  for (int p = 0; p < n_probes; ++p) {
    for (int first = 0; first < kBlock; first += 64) {
      __m256i margin[8];
      for (auto& m : margin) m = _mm256_set1_epi32(-probes[p].threshold);
      for (int g = 0; g < groups; ++g) {
        const __m256i query = _mm256_set1_epi32(probes[p].words[g]);
        const auto* codes = reinterpret_cast<const __m256i*>(block + g * kBlock + first);
#pragma GCC unroll 8
        for (int v = 0; v < 8; ++v) {
          // A pair of products is at most 2 * (64 + 45) * 127, so the 16-bit sum cannot saturate.
          const __m256i pairs = _mm256_maddubs_epi16(_mm256_loadu_si256(codes + v), query);
          margin[v] = _mm256_add_epi32(margin[v], _mm256_madd_epi16(pairs, ones));
        }
      }
      std::uint64_t below = 0;
#pragma GCC unroll 8
      for (int v = 0; v < 8; ++v)
        below |= std::uint64_t(_mm256_movemask_ps(_mm256_castsi256_ps(margin[v]))) << (8 * v);
      if (~below) hits[n_hits++] = {~below, p, first};
    }
  }
  return n_hits;
}

}  // namespace

const Kernel kAvx2Kernel = {"avx2", nearest, filter, run_decoder_avx2};

}  // namespace lattice
#endif
