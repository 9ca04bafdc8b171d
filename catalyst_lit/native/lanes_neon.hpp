// lanes_portable.hpp for NEON.
#pragma once

#include <arm_neon.h>

#include <cstdint>
#include <cstring>
#include <initializer_list>

namespace catalyst::neon {

constexpr int kBytes = 16, kWords = kBytes / 2, kAbreast = 4;

struct Bytes { uint8x16_t v; };
struct Words { uint16x8_t v; };
struct Table { uint8x16_t v; };
struct Totals { uint16x8_t low, high; };
struct Weight { uint8x16_t v; };

inline Bytes load(const std::uint8_t* from) { return {vld1q_u8(from)}; }
inline void store(std::uint8_t* to, Bytes a) { vst1q_u8(to, a.v); }
inline Table table(const std::uint8_t* entries) { return {vld1q_u8(entries)}; }
inline Bytes bytes(std::uint32_t four) { return {vreinterpretq_u8_u32(vdupq_n_u32(four))}; }
inline Bytes look_up(Table t, Bytes a) { return {vqtbl1q_u8(t.v, a.v)}; }
inline Bytes low_nibbles(Bytes a) { return {vandq_u8(a.v, vdupq_n_u8(15))}; }
inline Bytes high_nibbles(Bytes a) { return {vshrq_n_u8(a.v, 4)}; }
inline Bytes operator^(Bytes a, Bytes b) { return {veorq_u8(a.v, b.v)}; }
inline Bytes mix(Bytes mask, Bytes a, Bytes b) { return {vbslq_u8(mask.v, a.v, b.v)}; }
inline Bytes funnel(Bytes a, Bytes b, int count) {
  return {vorrq_u8(vshlq_u8(a.v, vdupq_n_s8(8 - count)), vshlq_u8(b.v, vdupq_n_s8(-count)))};
}
inline Bytes add_capped(Bytes a, Bytes b) { return {vqaddq_u8(a.v, b.v)}; }

inline Totals no_totals() { return {vdupq_n_u16(0), vdupq_n_u16(0)}; }
inline Weight weight(const std::uint32_t* pair) { return {vdupq_n_u8(*pair & 255)}; }
inline Totals add_capped(Totals t, Bytes a, Weight w) {
  return {vqaddq_u16(t.low, vmull_u8(vget_low_u8(a.v), vget_low_u8(w.v))),
          vqaddq_u16(t.high, vmull_high_u8(a.v, w.v))};
}
inline bool any_within(Totals t, std::uint16_t limit) { return vminvq_u16(vminq_u16(t.low, t.high)) <= limit; }
inline std::uint64_t within(Totals t, std::uint16_t limit) {
  constexpr std::uint16_t kBits[8] = {1, 2, 4, 8, 16, 32, 64, 128};
  const auto bits = [&](uint16x8_t half) -> std::uint64_t {
    return vaddvq_u16(vandq_u16(vcleq_u16(half, vdupq_n_u16(limit)), vld1q_u16(kBits)));
  };
  return bits(t.low) | bits(t.high) << 8;
}
inline void store(std::uint16_t* to, Totals t) { vst1q_u16(to, t.low), vst1q_u16(to + kWords, t.high); }

inline Words operator&(Words a, Words b) { return {vandq_u16(a.v, b.v)}; }
inline Words operator|(Words a, Words b) { return {vorrq_u16(a.v, b.v)}; }
inline Words operator-(Words a, Words b) { return {vsubq_u16(a.v, b.v)}; }
inline Words operator*(Words a, Words b) { return {vmulq_u16(a.v, b.v)}; }
inline Words least(Words a, Words b) { return {vminq_u16(a.v, b.v)}; }
inline Words add_capped(Words a, Words b) { return {vqaddq_u16(a.v, b.v)}; }
inline Words gap(Words a, Words b) { return {vabdq_u16(a.v, b.v)}; }
inline Words words(int value) { return {vdupq_n_u16(std::uint16_t(value))}; }
inline Words load(const std::uint16_t* from) { return {vld1q_u16(from)}; }
inline void store(std::uint16_t* to, Words a) { vst1q_u16(to, a.v); }
inline Words operator<<(Words a, int count) { return {vshlq_u16(a.v, vdupq_n_s16(count))}; }
inline Words operator>>(Words a, int count) { return {vshlq_u16(a.v, vdupq_n_s16(-count))}; }
inline Words if_equal(Words a, Words b, Words then, Words otherwise) {
  return {vbslq_u16(vceqq_u16(a.v, b.v), then.v, otherwise.v)};
}

struct Sums { int32x4_t v; };

inline Sums no_sums() { return {vdupq_n_s32(0)}; }
inline Words pairs(const std::uint16_t* two) { return {vreinterpretq_u16_u32(vdupq_n_u32(two[0] | std::uint32_t{two[1]} << 16))}; }
inline Sums add_products(Sums s, Words a, Words b) {
  const int16x8_t x = vreinterpretq_s16_u16(a.v), y = vreinterpretq_s16_u16(b.v);
  return {vaddq_s32(s.v, vpaddq_s32(vmull_s16(vget_low_s16(x), vget_low_s16(y)), vmull_high_s16(x, y)))};
}
inline void store(std::int32_t* to, Sums s) { vst1q_s32(to, s.v); }

inline Words operator+(Words a, Words b) { return {vaddq_u16(a.v, b.v)}; }
inline Words high_product(Words a, Words b) {
  const int16x8_t x = vreinterpretq_s16_u16(a.v), y = vreinterpretq_s16_u16(b.v);
  const int32x4_t low = vmull_s16(vget_low_s16(x), vget_low_s16(y)), high = vmull_high_s16(x, y);
  return {vuzp2q_u16(vreinterpretq_u16_s32(low), vreinterpretq_u16_s32(high))};
}
inline Words add_where(Words a, std::uint32_t bits, Words b) {
  constexpr std::uint16_t kBits[8] = {1, 2, 4, 8, 16, 32, 64, 128};
  return a + (Words{vtstq_u16(vdupq_n_u16(std::uint16_t(bits)), vld1q_u16(kBits))} & b);
}
inline Bytes fours(const std::uint8_t* four) {
  std::uint32_t word;
  std::memcpy(&word, four, sizeof word);
  return bytes(word);
}
inline Sums add_products(Sums s, Bytes a, Bytes b) {
  const int8x16_t x = vreinterpretq_s8_u8(a.v), y = vreinterpretq_s8_u8(b.v);
  return {vpadalq_s16(s.v, vpaddq_s16(vmull_s8(vget_low_s8(x), vget_low_s8(y)), vmull_high_s8(x, y)))};
}
inline std::uint32_t at_most(const std::int32_t* values, std::int32_t limit) {
  constexpr std::uint32_t kBits[16] = {1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384, 32768};
  uint32x4_t mask = vdupq_n_u32(0);
  for (int i = 0; i < 16; i += 4)
    mask = vorrq_u32(mask, vandq_u32(vcleq_s32(vld1q_s32(values + i), vdupq_n_s32(limit)), vld1q_u32(kBits + i)));
  return vaddvq_u32(mask);
}

struct Tally { uint16x8_t low, high; };

inline Table tables(const std::uint8_t* entries) { return table(entries); }
inline Tally no_tally() { return {vdupq_n_u16(0), vdupq_n_u16(0)}; }
inline Tally add(Tally t, Bytes a) { return {vaddw_u8(t.low, vget_low_u8(a.v)), vaddw_high_u8(t.high, a.v)}; }
inline void store(std::int32_t* to, Tally t) {
  for (const uint16x8_t half : {t.low, t.high}) {
    vst1q_s32(to, vreinterpretq_s32_u32(vmovl_u16(vget_low_u16(half))));
    vst1q_s32(to + 4, vreinterpretq_s32_u32(vmovl_high_u16(half)));
    to += 8;
  }
}

}  // namespace catalyst::neon
