// The instruction sets that x86 kernels are compiled for.
#pragma once

#include <immintrin.h>

#include <cstring>

#define AVX2_FEATURES "avx2,fma,bmi2"
#define AVX512_FEATURES "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni"
#define AVX2 __attribute__((target(AVX2_FEATURES), flatten))
#define AVX512 __attribute__((target(AVX512_FEATURES), flatten))

// The same for every function up to END_TARGET. Include the standard library before, not between:
// the linker could otherwise give its vector copy of a function to code that runs on any CPU.
#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(features) PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#endif
#define BEGIN_AVX2 BEGIN_TARGET(AVX2_FEATURES)
#define BEGIN_AVX512 BEGIN_TARGET(AVX512_FEATURES)

namespace catalyst {

// Not _mm_loadu_si32: GCC 11.1 and 11.2 put its value in the wrong lane (GCC bug 99754).
inline __m128i four_bytes(const void* from) {
  int value;
  std::memcpy(&value, from, sizeof value);
  return _mm_cvtsi32_si128(value);
}

// Written as assembly because GCC copies the accumulator around the intrinsic on every step.
AVX512 inline void add_dot(__m512i& sum, __m512i codes, __m512i query) {
  __m512i held = sum;
  asm("vpdpbusd %2, %1, %0" : "+v"(held) : "v"(codes), "v"(query));
  sum = held;
}

}  // namespace catalyst
