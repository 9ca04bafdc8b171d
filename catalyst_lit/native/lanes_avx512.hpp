// lanes_portable.hpp for AVX-512. Include it after BEGIN_AVX512. Its functions are static because two
// kernels compile them, for different CPUs.
#pragma once

namespace catalyst::avx512 {

constexpr int kBytes = 64, kWords = kBytes / 2, kAbreast = 4;

struct Bytes { __m512i v; };
struct Words { __m512i v; };
struct Table { __m512i v; };
struct Totals { __m512i even, odd; };
struct Weight { __m512i even, odd; };

static inline Bytes load(const std::uint8_t* from) { return {_mm512_loadu_si512(from)}; }
static inline void store(std::uint8_t* to, Bytes a) { _mm512_storeu_si512(to, a.v); }
static inline Table table(const std::uint8_t* entries) {
  return {_mm512_maskz_broadcast_i32x4(0xffff, _mm_loadu_si128(reinterpret_cast<const __m128i*>(entries)))};
}
static inline Bytes bytes(std::uint32_t four) { return {_mm512_set1_epi32(four)}; }
static inline Bytes look_up(Table t, Bytes a) { return {_mm512_shuffle_epi8(t.v, a.v)}; }
static inline Bytes low_nibbles(Bytes a) { return {a.v & _mm512_set1_epi8(15)}; }
static inline Bytes high_nibbles(Bytes a) { return low_nibbles({_mm512_srli_epi16(a.v, 4)}); }
static inline Bytes operator^(Bytes a, Bytes b) { return {a.v ^ b.v}; }
static inline Bytes mix(Bytes mask, Bytes a, Bytes b) { return {_mm512_ternarylogic_epi32(b.v, a.v, mask.v, 0xd8)}; }
static inline Bytes funnel(Bytes a, Bytes b, int count) {
  return mix({_mm512_set1_epi8(char(255 >> count))}, {_mm512_srli_epi16(b.v, count)},
             {_mm512_slli_epi16(a.v, 8 - count)});
}
static inline Bytes add_capped(Bytes a, Bytes b) { return {_mm512_adds_epu8(a.v, b.v)}; }

static inline Totals no_totals() { return {_mm512_setzero_si512(), _mm512_setzero_si512()}; }
static inline Weight weight(const std::uint32_t* pair) { return {_mm512_set1_epi32(pair[0]), _mm512_set1_epi32(pair[1])}; }
static inline Totals add_capped(Totals t, Bytes a, Weight w) {
  return {_mm512_adds_epu16(t.even, _mm512_maddubs_epi16(a.v, w.even)),
          _mm512_adds_epu16(t.odd, _mm512_maddubs_epi16(a.v, w.odd))};
}
static inline bool any_within(Totals t, std::uint16_t limit) {
  return _mm512_cmple_epu16_mask(_mm512_min_epu16(t.even, t.odd), _mm512_set1_epi16(limit));
}
static inline std::uint64_t within(Totals t, std::uint16_t limit) {
  const __m512i most = _mm512_set1_epi16(limit);
  const __m512i even = _mm512_movm_epi16(_mm512_cmple_epu16_mask(t.even, most));
  const __m512i odd = _mm512_movm_epi16(_mm512_cmple_epu16_mask(t.odd, most));
  return _mm512_movepi8_mask(_mm512_mask_blend_epi8(0xaaaaaaaaaaaaaaaa, even, odd));
}
static inline void store(std::uint16_t* to, Totals t) {
  std::uint16_t even[kWords], odd[kWords];
  _mm512_storeu_si512(even, t.even), _mm512_storeu_si512(odd, t.odd);
  for (int i = 0; i < kWords; ++i) to[2 * i] = even[i], to[2 * i + 1] = odd[i];
}

static inline Words operator&(Words a, Words b) { return {a.v & b.v}; }
static inline Words operator|(Words a, Words b) { return {a.v | b.v}; }
static inline Words operator-(Words a, Words b) { return {_mm512_sub_epi16(a.v, b.v)}; }
static inline Words operator*(Words a, Words b) { return {_mm512_mullo_epi16(a.v, b.v)}; }
static inline Words least(Words a, Words b) { return {_mm512_min_epu16(a.v, b.v)}; }
static inline Words add_capped(Words a, Words b) { return {_mm512_adds_epu16(a.v, b.v)}; }
static inline Words gap(Words a, Words b) { return {_mm512_subs_epu16(a.v, b.v) | _mm512_subs_epu16(b.v, a.v)}; }
static inline Words words(int value) { return {_mm512_set1_epi16(short(value))}; }
static inline Words load(const std::uint16_t* from) { return {_mm512_loadu_si512(from)}; }
static inline void store(std::uint16_t* to, Words a) { _mm512_storeu_si512(to, a.v); }
static inline Words operator<<(Words a, int count) { return {_mm512_slli_epi16(a.v, count)}; }
static inline Words operator>>(Words a, int count) { return {_mm512_srli_epi16(a.v, count)}; }
static inline Words if_equal(Words a, Words b, Words then, Words otherwise) {
  return {_mm512_mask_blend_epi16(_mm512_cmpeq_epi16_mask(a.v, b.v), otherwise.v, then.v)};
}

struct Sums { __m512i v; };

static inline Sums no_sums() { return {_mm512_setzero_si512()}; }
static inline Words pairs(const std::uint16_t* two) { return {_mm512_broadcastd_epi32(four_bytes(two))}; }
static inline Sums add_products(Sums s, Words a, Words b) {
  __m512i held = s.v;  // as in add_dot
  asm("vpdpwssd %2, %1, %0" : "+v"(held) : "v"(a.v), "v"(b.v));
  return {held};
}
static inline void store(std::int32_t* to, Sums s) { _mm512_storeu_si512(to, s.v); }

static inline Words operator+(Words a, Words b) { return {_mm512_add_epi16(a.v, b.v)}; }
static inline Words high_product(Words a, Words b) { return {_mm512_mulhi_epi16(a.v, b.v)}; }
static inline Words add_where(Words a, std::uint32_t bits, Words b) { return {_mm512_mask_add_epi16(a.v, bits, a.v, b.v)}; }
static inline Bytes fours(const std::uint8_t* four) {
  std::uint32_t word;
  __builtin_memcpy(&word, four, sizeof word);
  return bytes(word);
}
static inline Sums add_products(Sums s, Bytes a, Bytes b) {
  __m512i held = s.v;  // as in add_dot
  asm("vpdpbusd %2, %1, %0" : "+v"(held) : "v"(a.v), "v"(b.v));
  return {held};
}
static inline std::uint32_t at_most(const std::int32_t* values, std::int32_t limit) {
  return _mm512_cmple_epi32_mask(_mm512_loadu_si512(values), _mm512_set1_epi32(limit));
}

struct Tally { __m512i both, odd; };  // as in lanes_avx2.hpp

static inline Table tables(const std::uint8_t* entries) { return {load(entries).v}; }
static inline Tally no_tally() { return {_mm512_setzero_si512(), _mm512_setzero_si512()}; }
static inline Tally add(Tally t, Bytes a) { return {_mm512_add_epi16(t.both, a.v), _mm512_add_epi16(t.odd, _mm512_srli_epi16(a.v, 8))}; }
static inline __m128i quarters_added(__m512i a) {
  const __m256i two = _mm256_add_epi16(_mm512_maskz_extracti64x4_epi64(15, a, 0), _mm512_maskz_extracti64x4_epi64(15, a, 1));
  return _mm_add_epi16(_mm256_castsi256_si128(two), _mm256_extracti128_si256(two, 1));
}
static inline void store(std::int32_t* to, Tally t) {
  const __m128i odd = quarters_added(t.odd), even = _mm_sub_epi16(quarters_added(t.both), _mm_slli_epi16(odd, 8));
  const __m256i sums = _mm256_set_m128i(_mm_unpackhi_epi16(even, odd), _mm_unpacklo_epi16(even, odd));
  _mm512_storeu_si512(to, _mm512_maskz_cvtepu16_epi32(0xffff, sums));
}

}  // namespace catalyst::avx512
