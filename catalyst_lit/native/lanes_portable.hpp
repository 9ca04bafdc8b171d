// The small vector type that kernels are written over, in plain C++. The other lanes_*.hpp files
// give the same functions for one instruction set each.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>

namespace catalyst::portable {

constexpr int kBytes = 16;          // lanes of Bytes
constexpr int kWords = kBytes / 2;  // lanes of Words
constexpr int kAbreast = 1;         // vectors that a scan has registers for

struct Bytes { std::uint8_t lanes[kBytes]; };
struct Words { std::uint16_t lanes[kWords]; };
struct Table { const std::uint8_t* entries; };  // 16 of them
struct Totals { std::uint16_t lanes[kBytes]; };  // one for each lane of Bytes
struct Weight { int value; };

template <typename Vector, typename Lane>
Vector each(Lane lane) {
  Vector result;
  for (int i = 0; i < int(std::size(result.lanes)); ++i) result.lanes[i] = lane(i);
  return result;
}

inline Bytes load(const std::uint8_t* from) { return each<Bytes>([&](int i) { return from[i]; }); }
inline void store(std::uint8_t* to, Bytes a) { std::memcpy(to, a.lanes, kBytes); }
inline Table table(const std::uint8_t* entries) { return {entries}; }
inline Bytes bytes(std::uint32_t four) {  // `four` holds the same byte four times
  return each<Bytes>([&](int) { return four & 255; });
}
// Indices are below 16.
inline Bytes look_up(Table t, Bytes a) { return each<Bytes>([&](int i) { return t.entries[a.lanes[i]]; }); }
inline Bytes low_nibbles(Bytes a) { return each<Bytes>([&](int i) { return a.lanes[i] & 15; }); }
inline Bytes high_nibbles(Bytes a) { return each<Bytes>([&](int i) { return a.lanes[i] >> 4; }); }
inline Bytes operator^(Bytes a, Bytes b) { return each<Bytes>([&](int i) { return a.lanes[i] ^ b.lanes[i]; }); }
// The bits of `a` where `mask` has ones, and of `b` elsewhere.
inline Bytes mix(Bytes mask, Bytes a, Bytes b) {
  return each<Bytes>([&](int i) { return (a.lanes[i] & mask.lanes[i]) | (b.lanes[i] & ~mask.lanes[i]); });
}
// The low byte of (a, b) >> count, for a count below 8.
inline Bytes funnel(Bytes a, Bytes b, int count) {
  return each<Bytes>([&](int i) { return (a.lanes[i] << 8 | b.lanes[i]) >> count & 255; });
}
inline Bytes add_capped(Bytes a, Bytes b) {
  return each<Bytes>([&](int i) { return std::min(a.lanes[i] + b.lanes[i], 255); });
}

inline Totals no_totals() { return {}; }
// `pair` points to the words w * 0x10001 and w * 0x1000100, for a weight w below 128.
inline Weight weight(const std::uint32_t* pair) { return {int(*pair & 255)}; }
inline Totals add_capped(Totals t, Bytes a, Weight w) {
  return each<Totals>([&](int i) { return std::min(t.lanes[i] + a.lanes[i] * w.value, 65535); });
}
inline bool any_within(Totals t, std::uint16_t limit) {
  std::uint16_t least = 65535;
  for (const auto lane : t.lanes) least = std::min(least, lane);
  return least <= limit;
}
// Bit i is set if lane i is at most `limit`.
inline std::uint64_t within(Totals t, std::uint16_t limit) {
  std::uint64_t mask = 0;
  for (int i = 0; i < kBytes; ++i) mask |= std::uint64_t{t.lanes[i] <= limit} << i;
  return mask;
}
inline void store(std::uint16_t* to, Totals t) { std::memcpy(to, t.lanes, sizeof t.lanes); }

#define CATALYST_WORDS(name, result)                                   \
  inline Words name(Words x, Words y) {                                \
    return each<Words>([&](int i) {                                    \
      const std::uint16_t a = x.lanes[i], b = y.lanes[i];              \
      return static_cast<std::uint16_t>(result);                       \
    });                                                                \
  }
CATALYST_WORDS(operator&, a & b)
CATALYST_WORDS(operator|, a | b)
CATALYST_WORDS(operator-, a - b)
CATALYST_WORDS(operator*, unsigned{a} * b)
CATALYST_WORDS(least, std::min(a, b))
CATALYST_WORDS(add_capped, a + std::min<std::uint16_t>(b, ~a))
CATALYST_WORDS(gap, std::max(a, b) - std::min(a, b))
#undef CATALYST_WORDS

inline Words words(int value) { return each<Words>([&](int) { return value; }); }
inline Words load(const std::uint16_t* from) { return each<Words>([&](int i) { return from[i]; }); }
inline void store(std::uint16_t* to, Words a) { std::memcpy(to, a.lanes, kBytes); }
inline Words operator<<(Words a, int count) { return each<Words>([&](int i) { return a.lanes[i] << count; }); }
inline Words operator>>(Words a, int count) { return each<Words>([&](int i) { return a.lanes[i] >> count; }); }
inline Words if_equal(Words a, Words b, Words then, Words otherwise) {
  return each<Words>([&](int i) { return a.lanes[i] == b.lanes[i] ? then.lanes[i] : otherwise.lanes[i]; });
}

struct Sums { std::uint32_t lanes[kWords / 2]; };  // signed, but they may wrap

inline Sums no_sums() { return {}; }
inline Words pairs(const std::uint16_t* two) { return each<Words>([&](int i) { return two[i % 2]; }); }
// Each sum gains the products of two neighbouring lanes, which count as signed.
inline Sums add_products(Sums s, Words a, Words b) {
  const auto product = [&](int i) { return std::uint32_t(std::int16_t(a.lanes[i]) * std::int16_t(b.lanes[i])); };
  return each<Sums>([&](int i) { return s.lanes[i] + product(2 * i) + product(2 * i + 1); });
}
inline void store(std::int32_t* to, Sums s) { std::memcpy(to, s.lanes, kBytes); }

inline Words operator+(Words a, Words b) { return each<Words>([&](int i) { return a.lanes[i] + b.lanes[i]; }); }
// The upper 16 bits of each product of lanes, which count as signed.
inline Words high_product(Words a, Words b) {
  return each<Words>([&](int i) { return std::int16_t(a.lanes[i]) * std::int16_t(b.lanes[i]) >> 16; });
}
// Lane i gains that of `b` if bit i is set.
inline Words add_where(Words a, std::uint32_t bits, Words b) {
  return each<Words>([&](int i) { return a.lanes[i] + (bits >> i & 1) * b.lanes[i]; });
}
inline Bytes fours(const std::uint8_t* four) { return each<Bytes>([&](int i) { return four[i % 4]; }); }
// Each sum gains the products of four neighbouring lanes. Those of `a` are below 128, and those of `b` signed.
inline Sums add_products(Sums s, Bytes a, Bytes b) {
  const auto product = [&](int i) { return std::uint32_t(a.lanes[i] * std::int8_t(b.lanes[i])); };
  return each<Sums>([&](int i) { return s.lanes[i] + product(4 * i) + product(4 * i + 1) + product(4 * i + 2) + product(4 * i + 3); });
}
// Bit i is set if value i of 16 is at most `limit`.
inline std::uint32_t at_most(const std::int32_t* values, std::int32_t limit) {
  std::uint32_t mask = 0;
  for (int i = 0; i < 16; ++i) mask |= std::uint32_t{values[i] <= limit} << i;
  return mask;
}

struct Tally { std::uint16_t lanes[16]; };  // 16 sums: lane i of Bytes adds to sum i % 16

// Each 16 lanes get a table of their own.
inline Table tables(const std::uint8_t* entries) { return {entries}; }
inline Tally no_tally() { return {}; }
inline Tally add(Tally t, Bytes a) { return each<Tally>([&](int i) { return t.lanes[i] + a.lanes[i]; }); }
inline void store(std::int32_t* to, Tally t) { std::copy_n(t.lanes, 16, to); }

}  // namespace catalyst::portable
