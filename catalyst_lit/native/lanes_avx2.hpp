// lanes_portable.hpp for AVX2. Include it after BEGIN_AVX2.
#pragma once

namespace catalyst::avx2 {

constexpr int kBytes = 32, kWords = kBytes / 2, kAbreast = 2;

struct Bytes { __m256i v; };
struct Words { __m256i v; };
struct Table { __m256i v; };
struct Totals { __m256i even, odd; };
struct Weight { __m256i even, odd; };

inline Bytes load(const std::uint8_t* from) { return {_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))}; }
inline void store(std::uint8_t* to, Bytes a) { _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), a.v); }
inline Table table(const std::uint8_t* entries) {
  return {_mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(entries)))};
}
inline Bytes bytes(std::uint32_t four) { return {_mm256_set1_epi32(four)}; }
inline Bytes look_up(Table t, Bytes a) { return {_mm256_shuffle_epi8(t.v, a.v)}; }
inline Bytes low_nibbles(Bytes a) { return {a.v & _mm256_set1_epi8(15)}; }
inline Bytes high_nibbles(Bytes a) { return low_nibbles({_mm256_srli_epi16(a.v, 4)}); }
inline Bytes operator^(Bytes a, Bytes b) { return {a.v ^ b.v}; }
inline Bytes mix(Bytes mask, Bytes a, Bytes b) { return {((a.v ^ b.v) & mask.v) ^ b.v}; }
inline Bytes funnel(Bytes a, Bytes b, int count) {
  return mix({_mm256_set1_epi8(char(255 >> count))}, {_mm256_srli_epi16(b.v, count)},
             {_mm256_slli_epi16(a.v, 8 - count)});
}
inline Bytes add_capped(Bytes a, Bytes b) { return {_mm256_adds_epu8(a.v, b.v)}; }

inline Totals no_totals() { return {_mm256_setzero_si256(), _mm256_setzero_si256()}; }
inline Weight weight(const std::uint32_t* pair) { return {_mm256_set1_epi32(pair[0]), _mm256_set1_epi32(pair[1])}; }
inline Totals add_capped(Totals t, Bytes a, Weight w) {
  return {_mm256_adds_epu16(t.even, _mm256_maddubs_epi16(a.v, w.even)),
          _mm256_adds_epu16(t.odd, _mm256_maddubs_epi16(a.v, w.odd))};
}
inline std::uint32_t bytes_within(__m256i half, std::uint16_t limit) {
  return _mm256_movemask_epi8(_mm256_cmpeq_epi16(_mm256_min_epu16(half, _mm256_set1_epi16(limit)), half));
}
inline bool any_within(Totals t, std::uint16_t limit) { return bytes_within(_mm256_min_epu16(t.even, t.odd), limit); }
inline std::uint64_t within(Totals t, std::uint16_t limit) {
  return (bytes_within(t.even, limit) & 0x55555555) | (bytes_within(t.odd, limit) & 0xaaaaaaaa);
}
inline void store(std::uint16_t* to, Totals t) {
  std::uint16_t even[kWords], odd[kWords];
  _mm256_storeu_si256(reinterpret_cast<__m256i*>(even), t.even), _mm256_storeu_si256(reinterpret_cast<__m256i*>(odd), t.odd);
  for (int i = 0; i < kWords; ++i) to[2 * i] = even[i], to[2 * i + 1] = odd[i];
}

inline Words operator&(Words a, Words b) { return {a.v & b.v}; }
inline Words operator|(Words a, Words b) { return {a.v | b.v}; }
inline Words operator-(Words a, Words b) { return {_mm256_sub_epi16(a.v, b.v)}; }
inline Words operator*(Words a, Words b) { return {_mm256_mullo_epi16(a.v, b.v)}; }
inline Words least(Words a, Words b) { return {_mm256_min_epu16(a.v, b.v)}; }
inline Words add_capped(Words a, Words b) { return {_mm256_adds_epu16(a.v, b.v)}; }
inline Words gap(Words a, Words b) { return {_mm256_subs_epu16(a.v, b.v) | _mm256_subs_epu16(b.v, a.v)}; }
inline Words words(int value) { return {_mm256_set1_epi16(short(value))}; }
inline Words load(const std::uint16_t* from) { return {_mm256_loadu_si256(reinterpret_cast<const __m256i*>(from))}; }
inline void store(std::uint16_t* to, Words a) { _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), a.v); }
inline Words operator<<(Words a, int count) { return {_mm256_slli_epi16(a.v, count)}; }
inline Words operator>>(Words a, int count) { return {_mm256_srli_epi16(a.v, count)}; }
inline Words if_equal(Words a, Words b, Words then, Words otherwise) {
  return {_mm256_blendv_epi8(otherwise.v, then.v, _mm256_cmpeq_epi16(a.v, b.v))};
}

struct Sums { __m256i v; };

inline Sums no_sums() { return {_mm256_setzero_si256()}; }
inline Words pairs(const std::uint16_t* two) { return {_mm256_broadcastd_epi32(four_bytes(two))}; }
inline Sums add_products(Sums s, Words a, Words b) { return {_mm256_add_epi32(s.v, _mm256_madd_epi16(a.v, b.v))}; }
inline void store(std::int32_t* to, Sums s) { _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), s.v); }

inline Words operator+(Words a, Words b) { return {_mm256_add_epi16(a.v, b.v)}; }
inline Words high_product(Words a, Words b) { return {_mm256_mulhi_epi16(a.v, b.v)}; }
inline Words add_where(Words a, std::uint32_t bits, Words b) {
  const __m256i own = _mm256_setr_epi16(1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, -32768);
  return a + Words{_mm256_cmpeq_epi16(_mm256_set1_epi16(short(bits)) & own, own) & b.v};
}
inline Bytes fours(const std::uint8_t* four) {
  std::uint32_t word;
  __builtin_memcpy(&word, four, sizeof word);
  return bytes(word);
}
inline Sums add_products(Sums s, Bytes a, Bytes b) { return add_products(s, Words{_mm256_maddubs_epi16(a.v, b.v)}, words(1)); }
inline std::uint32_t at_most(const std::int32_t* values, std::int32_t limit) {
  std::uint32_t above = 0;
  for (int i = 0; i < 16; i += 8) {
    const __m256i some = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(values + i));
    above |= _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpgt_epi32(some, _mm256_set1_epi32(limit)))) << i;
  }
  return above ^ 0xffff;
}

// `both` adds pairs of bytes as words, so it is the even bytes' sum plus 256 times the odd ones'.
struct Tally { __m256i both, odd; };

inline Table tables(const std::uint8_t* entries) { return {load(entries).v}; }
inline Tally no_tally() { return {_mm256_setzero_si256(), _mm256_setzero_si256()}; }
inline Tally add(Tally t, Bytes a) { return {_mm256_add_epi16(t.both, a.v), _mm256_add_epi16(t.odd, _mm256_srli_epi16(a.v, 8))}; }
inline __m128i halves_added(__m256i a) { return _mm_add_epi16(_mm256_castsi256_si128(a), _mm256_extracti128_si256(a, 1)); }
inline void store(std::int32_t* to, Tally t) {
  const __m128i odd = halves_added(t.odd), even = _mm_sub_epi16(halves_added(t.both), _mm_slli_epi16(odd, 8));
  store(to, Sums{_mm256_cvtepu16_epi32(_mm_unpacklo_epi16(even, odd))});
  store(to + 8, Sums{_mm256_cvtepu16_epi32(_mm_unpackhi_epi16(even, odd))});
}

}  // namespace catalyst::avx2
