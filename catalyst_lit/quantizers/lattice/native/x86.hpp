// The instruction sets that x86 kernels are compiled for, function by function.
#pragma once

#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,fma,bmi2"), flatten))
#define AVX512 __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni"), flatten))

namespace lattice {

// Written as assembly because GCC copies the accumulator around the intrinsic on every step.
AVX512 inline void add_dot(__m512i& sum, __m512i codes, __m512i query) {
  __m512i held = sum;
  asm("vpdpbusd %2, %1, %0" : "+v"(held) : "v"(codes), "v"(query));
  sum = held;
}

}  // namespace lattice
