// Unsigned integers of a few 64-bit limbs, least significant first.
#pragma once

#include <bit>
#include <cstdint>

#include "limits.hpp"

#if !defined(__SIZEOF_INT128__)
#include <intrin.h>
#endif

namespace lattice::wide {

using u64 = std::uint64_t;

inline u64 mul_high(u64 a, u64 b) {
#if defined(__SIZEOF_INT128__)
  return static_cast<u64>((static_cast<unsigned __int128>(a) * b) >> 64);
#else
  return __umulh(a, b);
#endif
}

// (high * 2^64 + low) / divisor, for high < divisor.
inline u64 div_two_limbs(u64 high, u64 low, u64 divisor) {
#if defined(__SIZEOF_INT128__)
  return static_cast<u64>(((static_cast<unsigned __int128>(high) << 64) | low) / divisor);
#else
  u64 remainder;
  return _udiv128(high, low, divisor, &remainder);
#endif
}

inline int bit_length(const u64* a, int n) {
  while (n > 0 && a[n - 1] == 0) --n;
  return n ? 64 * (n - 1) + static_cast<int>(std::bit_width(a[n - 1])) : 0;
}

// The low 64 bits of a >> shift.
inline u64 shifted(const u64* a, int n, int shift) {
  const int limb = shift / 64, bit = shift % 64;
  if (limb >= n) return 0;
  return (a[limb] >> bit) | (bit && limb + 1 < n ? a[limb + 1] << (64 - bit) : 0);
}

inline bool less(const u64* a, const u64* b, int n) {
  while (--n > 0 && a[n] == b[n]) {
  }
  return a[n] < b[n];
}

// out = a - b; out may be a.
inline void subtract(u64* out, const u64* a, const u64* b, int n) {
  u64 borrow = 0;
  for (int i = 0; i < n; ++i) {
    const u64 difference = a[i] - b[i], next = (a[i] < b[i]) | (difference < borrow);
    out[i] = difference - borrow;
    borrow = next;
  }
}

// sum += a * b, modulo 2^(64 n).
inline void add_product(u64* sum, int n, const u64* a, int na, const u64* b, int nb) {
  for (int i = 0; i < na && i < n; ++i) {
    u64 carry = 0;
    for (int j = 0; i + j < n; ++j) {
      const u64 factor = j < nb ? b[j] : 0, low = a[i] * factor + carry;
      carry = mul_high(a[i], factor) + (low < carry);
      sum[i + j] += low;
      carry += sum[i + j] < low;
    }
  }
}

// Long division of a (n limbs) by d (nd limbs, not zero). The quotient is cut to nq limbs and the
// remainder takes nd. Each digit is estimated from below and then corrected upwards.
inline void divide(const u64* a, int n, const u64* d, int nd, u64* quotient, int nq,
                   u64* remainder) {
  const int bits = bit_length(d, nd), used = (bits + 63) / 64;
  u64 rest[2 * kMaxLimbs + 1], divisor[kMaxLimbs + 1];
  for (int i = 0; i <= n || i < nd; ++i) rest[i] = i < n ? a[i] : 0;
  for (int i = 0; i <= used; ++i) divisor[i] = i < used ? d[i] : 0;
  for (int i = 0; i < nq; ++i) quotient[i] = 0;
  const int shift = bits > 64 ? bits - 64 : 0;
  const u64 top = shifted(d, used, shift) + (shift > 0);  // wraps to 0 when it is 2^64
  for (int j = n - used; j >= 0; --j) {
    u64* window = rest + j;
    const u64 high = shifted(window, used + 1, shift + 64), low = shifted(window, used + 1, shift);
    u64 digit = top ? div_two_limbs(high, low, top) : high, product[kMaxLimbs + 1];
    for (int i = 0; i <= used; ++i) product[i] = 0;
    add_product(product, used + 1, &digit, 1, divisor, used);
    subtract(window, window, product, used + 1);
    for (; !less(window, divisor, used + 1); ++digit) subtract(window, window, divisor, used + 1);
    if (j < nq) quotient[j] = digit;
  }
  for (int i = 0; i < nd; ++i) remainder[i] = rest[i];
}

}  // namespace lattice::wide
