// The decoder's matrix products, for each instruction set. This file is built without fused
// multiply-adds, so that every kernel, and NumPy, rounds alike.
#include "decoder_pass.hpp"

#ifdef CATALYST_X86
#include "x86.hpp"
#endif

namespace catalyst {
namespace {

struct MultiplyPortable {
  static void run(const std::uint8_t* rows, std::size_t stride, int n, const std::uint32_t* panel,
                  int groups, std::int32_t* sums) {
    for (int r = 0; r < n; ++r) {
      std::int32_t total[kPanel] = {};
      for (int g = 0; g < groups; ++g) {
        const std::uint8_t* x = rows + r * stride + 4 * g;
        const auto* w = reinterpret_cast<const std::int8_t*>(panel + g * kPanel);
        for (int i = 0; i < kPanel; ++i, w += 4)
          total[i] += std::int16_t(x[0] * w[0] + x[1] * w[1]) + std::int16_t(x[2] * w[2] + x[3] * w[3]);
      }
      std::copy_n(total, kPanel, sums + r * kPanel);
    }
  }
};

#ifdef CATALYST_X86
// Four rows by 16 outputs at a time, or a lone row by all of the panel.
struct MultiplyAvx2 {
  AVX2 static void run(const std::uint8_t* rows, int stride, int n, const std::uint32_t* panel, int groups,
                       std::int32_t* sums) {
    if (n == 1) return tile<8>(rows, stride, panel, groups, sums);
    for (int column = 0; column < kPanel; column += 16)
      for (int first = 0; first < n; first += 4)
        tile<2>(rows + first * stride, stride, panel + column, groups, sums + first * kPanel + column);
  }

  AVX2 static void run_nonzero(const Nonzero& rows, int n, const Dense::Line* lines, std::int32_t* sums) {
    const __m256i ones = _mm256_set1_epi16(1);
    for (int r = 0; r < n; ++r) {
      const std::uint8_t* level = &rows.levels[r * rows.stride];
      const std::uint32_t* input = &rows.inputs[r * rows.stride];
      __m256i total[8] = {};
      for (int g = rows.groups[r]; g > 0; --g, level += 4, input += 4) {
        const __m256i levels = _mm256_broadcastd_epi32(four_bytes(level));
#pragma GCC unroll 2
        for (int half = 0; half < 2; ++half) {
          __m256i own[4];
#pragma GCC unroll 4
          for (int i = 0; i < 4; ++i) own[i] = _mm256_load_si256(reinterpret_cast<const __m256i*>(lines + input[i]) + half);
#pragma GCC unroll 4
          for (int i = 0; i < 4; ++i) {
            const __m256i a = i < 2 ? _mm256_unpacklo_epi8(own[0], own[1]) : _mm256_unpackhi_epi8(own[0], own[1]);
            const __m256i b = i < 2 ? _mm256_unpacklo_epi8(own[2], own[3]) : _mm256_unpackhi_epi8(own[2], own[3]);
            const __m256i pairs = _mm256_maddubs_epi16(levels, i % 2 ? _mm256_unpackhi_epi16(a, b) : _mm256_unpacklo_epi16(a, b));
            total[4 * half + i] = _mm256_add_epi32(total[4 * half + i], _mm256_madd_epi16(pairs, ones));
          }
        }
      }
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) _mm256_storeu_si256(reinterpret_cast<__m256i*>(sums + r * kPanel) + i, total[i]);
    }
  }

  // Eight vectors of sums, kWide of them for each row.
  template <int kWide>
  AVX2 static void tile(const std::uint8_t* rows, int stride, const std::uint32_t* panel, int groups, std::int32_t* sums) {
    const __m256i ones = _mm256_set1_epi16(1);
    __m256i total[8] = {};
    for (int g = 0; g < groups; ++g) {
      const auto* weights = reinterpret_cast<const __m256i*>(panel + g * kPanel);
#pragma GCC unroll 8
      for (int i = 0; i < 8; ++i) {
        const __m256i levels = _mm256_broadcastd_epi32(four_bytes(rows + i / kWide * stride + 4 * g));
        const __m256i pairs = _mm256_maddubs_epi16(levels, _mm256_loadu_si256(weights + i % kWide));
        total[i] = _mm256_add_epi32(total[i], _mm256_madd_epi16(pairs, ones));
      }
    }
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) _mm256_storeu_si256(reinterpret_cast<__m256i*>(sums + i / kWide * kPanel) + i % kWide, total[i]);
  }
};

// One row's sums for a whole panel. GCC keeps named members in registers, but not an array of 24.
struct PanelSums {
  __m512i a, b, c, d;

  AVX512 void add(const std::uint8_t* levels, const PanelSums& weights) {
    const __m512i four = _mm512_set1_epi32(_mm_cvtsi128_si32(four_bytes(levels)));
    add_dot(a, four, weights.a), add_dot(b, four, weights.b);
    add_dot(c, four, weights.c), add_dot(d, four, weights.d);
  }
  AVX512 void store(std::int32_t* to) const {
    _mm512_storeu_si512(to, a), _mm512_storeu_si512(to + 16, b);
    _mm512_storeu_si512(to + 32, c), _mm512_storeu_si512(to + 48, d);
  }
};

// Six rows at a time. A lone query, or the four codes that a search decodes next, would waste most of that.
struct MultiplyAvx512 {
  AVX512 static void run(const std::uint8_t* rows, std::size_t stride, int n, const std::uint32_t* panel,
                         int groups, std::int32_t* sums) {
    for (; n > 0; n -= 6, rows += 6 * stride, sums += 6 * kPanel)
      (n == 1 ? tile<1> : n <= 4 ? tile<4> : tile<6>)(rows, stride, panel, groups, sums);
  }

  template <int kRows>
  [[gnu::noinline]] AVX512 static void tile(const std::uint8_t* at, std::size_t stride, const std::uint32_t* words,
                                            int groups, std::int32_t* sums) {
    PanelSums r0{}, r1{}, r2{}, r3{}, r4{}, r5{};
    const std::uint8_t* end = at + 4 * groups;
    do {
      const PanelSums weights = {_mm512_loadu_si512(words), _mm512_loadu_si512(words + 16),
                                 _mm512_loadu_si512(words + 32), _mm512_loadu_si512(words + 48)};
      r0.add(at, weights);
      if (kRows > 1) r1.add(at + stride, weights), r2.add(at + 2 * stride, weights), r3.add(at + 3 * stride, weights);
      if (kRows > 4) r4.add(at + 4 * stride, weights), r5.add(at + 5 * stride, weights);
      words += kPanel;
    } while ((at += 4) < end);
    r0.store(sums);
    if (kRows > 1) r1.store(sums + kPanel), r2.store(sums + 2 * kPanel), r3.store(sums + 3 * kPanel);
    if (kRows > 4) r4.store(sums + 4 * kPanel), r5.store(sums + 5 * kPanel);
  }
};

AVX2 void with_avx2(const Decoder& decoder, const Decoding& job) {
  DecoderPass<MultiplyAvx2>(decoder, job).run(job);
}

AVX512 void with_avx512(const Decoder& decoder, const Decoding& job) {
  DecoderPass<MultiplyAvx512>(decoder, job).run(job);
}
#endif

}  // namespace

void run_decoder([[maybe_unused]] Isa isa, const Decoder& decoder, const Decoding& job) {
#ifdef CATALYST_X86
  if (isa == Isa::avx512) return with_avx512(decoder, job);
  if (isa == Isa::avx2) return with_avx2(decoder, job);
#endif
  DecoderPass<MultiplyPortable>(decoder, job).run(job);
}

}  // namespace catalyst
