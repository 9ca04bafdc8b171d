// The instruction sets that kernels exist for, and which of them this CPU has.
#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#if defined(__x86_64__) && defined(__GNUC__)
#define CATALYST_X86 1
#elif defined(__aarch64__) && defined(__ARM_NEON) && !defined(__AARCH64EB__)
#define CATALYST_NEON 1
#endif

namespace catalyst {

enum class Isa { avx512, avx2, neon, portable };

inline const char* name_of(Isa isa) {
  constexpr const char* kNames[] = {"avx512", "avx2", "neon", "portable"};
  return kNames[static_cast<int>(isa)];
}

// Fastest first.
inline std::vector<Isa> available_isas() {
  std::vector<Isa> isas;
#ifdef CATALYST_X86
  if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
    isas.push_back(Isa::avx512);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2"))
    isas.push_back(Isa::avx2);
#endif
#ifdef CATALYST_NEON
  isas.push_back(Isa::neon);
#endif
  isas.push_back(Isa::portable);
  return isas;
}

inline Isa isa_named(const std::string& name) {
  static const std::vector<Isa> isas = available_isas();
  for (const Isa isa : isas)
    if (name == name_of(isa)) return isa;
  throw std::invalid_argument("this CPU has no kernel named " + name);
}

}  // namespace catalyst
