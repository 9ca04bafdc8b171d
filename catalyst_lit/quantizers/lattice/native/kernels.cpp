#include "kernels.hpp"

#include <stdexcept>

namespace lattice {

std::vector<const Kernel*> available_kernels() {
  std::vector<const Kernel*> kernels;
#ifdef LATTICE_X86
  if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
    kernels.push_back(&kAvx512Kernel);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2"))
    kernels.push_back(&kAvx2Kernel);
#endif
  kernels.push_back(&kPortableKernel);
  return kernels;
}

const Kernel& kernel_named(const std::string& name) {
  for (const Kernel* kernel : available_kernels())
    if (name == kernel->name) return *kernel;
  throw std::invalid_argument("this CPU has no kernel named " + name);
}

}  // namespace lattice
