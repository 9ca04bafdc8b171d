#include "kernels.hpp"

#ifdef CATALYST_X86
#include "nearest.hpp"
#include "native/x86.hpp"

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

// AVX2 converts no 64-bit integers. Below 2^52 one is the mantissa of itself plus 2^52.
AVX2 inline __m256d to_double(__m256i small) {
  const __m256d offset = _mm256_set1_pd(0x1p52);
  return _mm256_sub_pd(_mm256_or_pd(_mm256_castsi256_pd(small), offset), offset);
}

AVX2 inline __m256i to_integer(__m256d small) {
  const __m256d offset = _mm256_set1_pd(0x1p52);
  return _mm256_castpd_si256(_mm256_xor_pd(_mm256_add_pd(small, offset), offset));
}

AVX2 inline __m256i multiply(__m256i a, __m256i b) {
  const __m256i crossed = _mm256_add_epi64(_mm256_mul_epu32(_mm256_srli_epi64(a, 32), b),
                                           _mm256_mul_epu32(a, _mm256_srli_epi64(b, 32)));
  return _mm256_add_epi64(_mm256_mul_epu32(a, b), _mm256_slli_epi64(crossed, 32));
}

AVX2 inline __m256d two_steps(const std::uint64_t* low, const std::uint64_t* high) {
  return _mm256_loadu2_m128d(reinterpret_cast<const double*>(high), reinterpret_cast<const double*>(low));
}

// As the AVX-512 kernel does it, four ranks at a time. Ranks that are `kSmall` divide exactly.
template <bool kSmall>
AVX2 void halve_ranks(const Steps& steps, Slot whole, int n, Slot left, Slot right, std::uint8_t* unsure) {
  const std::uint64_t* words = steps.words.data();
  const std::uint16_t *guide = steps.guide.data(), *shifts = steps.shifts.data();
  std::uint32_t firsts[kBlock];
#pragma GCC unroll 4
  for (int i = 0; i < n; ++i) {
    const std::uint64_t norm = whole.norms[i];
    firsts[i] = guide[(norm << kGuideBits) + (whole.ranks[i] >> shifts[norm])];
  }
  const __m256i sign = _mm256_set1_epi64x(std::int64_t{1} << 63);
  for (int eight = 0; eight < n; eight += 8) {
    __m256i norms[2];
    int doubts = 0;
#pragma GCC unroll 2
    for (int half = 0; half < 2; ++half) {
      const int i = eight + 4 * half;
      const std::uint64_t *a = words + firsts[i], *b = words + firsts[i + 1], *c = words + firsts[i + 2],
                          *d = words + firsts[i + 3];
      const __m256d even = two_steps(a, c), odd = two_steps(b, d);
      const __m256d next_even = two_steps(a + 2, c + 2), next_odd = two_steps(b + 2, d + 2);
      const __m256d next = _mm256_unpacklo_pd(next_even, next_odd);
      const __m256i ranks = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(whole.ranks + i));
      const __m256d earlier = _mm256_castsi256_pd(
          kSmall ? _mm256_cmpgt_epi64(_mm256_castpd_si256(next), ranks)
                 : _mm256_cmpgt_epi64(_mm256_castpd_si256(next) ^ sign, ranks ^ sign));
      const __m256i start = _mm256_castpd_si256(_mm256_blendv_pd(next, _mm256_unpacklo_pd(even, odd), earlier));
      const __m256i facts = _mm256_castpd_si256(
          _mm256_blendv_pd(_mm256_unpackhi_pd(next_even, next_odd), _mm256_unpackhi_pd(even, odd), earlier));
      const __m256i count = facts & _mm256_set1_epi64x((1ll << Steps::kCountBits) - 1);
      const __m256i rest = _mm256_sub_epi64(ranks, start);
      // In the sign bit: the rank may lie beyond a narrow second step.
      __m256i doubt = _mm256_andnot_si256(_mm256_castpd_si256(earlier), facts), quotient, remainder;
      if constexpr (kSmall) {
        const __m256d dividend = to_double(rest), divisor = to_double(count);
        const __m256d whole_part = _mm256_floor_pd(_mm256_div_pd(dividend, divisor));
        quotient = to_integer(whole_part);
        remainder = to_integer(_mm256_fnmadd_pd(whole_part, divisor, dividend));
      } else {
        const __m256d dividend = _mm256_fmadd_pd(to_double(_mm256_srli_epi64(rest, 32)), _mm256_set1_pd(0x1p32),
                                                 to_double(rest & _mm256_set1_epi64x(0xffffffff)));
        quotient = to_integer(_mm256_floor_pd(_mm256_div_pd(dividend, to_double(count))));
        remainder = _mm256_sub_epi64(rest, multiply(quotient, count));
        doubt |= remainder | ~_mm256_sub_epi64(remainder, count);  // the quotient was rounded
      }
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(left.ranks + i), quotient);
      _mm256_storeu_si256(reinterpret_cast<__m256i*>(right.ranks + i), remainder);
      norms[half] = _mm256_srli_epi64(_mm256_andnot_si256(sign, facts), Steps::kCountBits);
      doubts |= _mm256_movemask_pd(_mm256_castsi256_pd(doubt)) << 4 * half;
    }
    unsure[eight / 8] = static_cast<std::uint8_t>(doubts);
    const __m256i packed = _mm256_packus_epi32(norms[0], norms[1]);  // 0 1 4 5 | 2 3 6 7
    const __m128i own = _mm_shuffle_epi32(
        _mm_packus_epi32(_mm256_castsi256_si128(packed), _mm256_extracti128_si256(packed, 1)), 0xd8);
    const __m128i total = _mm_loadu_si128(reinterpret_cast<const __m128i*>(whole.norms + eight));
    _mm_storeu_si128(reinterpret_cast<__m128i*>(left.norms + eight), own);
    _mm_storeu_si128(reinterpret_cast<__m128i*>(right.norms + eight), _mm_sub_epi16(total, own));
  }
}

void halve(const Steps& steps, Slot whole, int n, Slot left, Slot right, std::uint8_t* unsure) {
  (steps.small ? halve_ranks<true> : halve_ranks<false>)(steps, whole, n, left, right, unsure);
}

}  // namespace

const Kernel kAvx2Kernel = {nearest, filter, halve};

}  // namespace lattice
#endif
