#include "kernels.hpp"

namespace lattice {

const Kernel& kernel_named(const std::string& name) {
  [[maybe_unused]] const Isa isa = isa_named(name);
#ifdef CATALYST_X86
  if (isa == Isa::avx512) return kAvx512Kernel;
  if (isa == Isa::avx2) return kAvx2Kernel;
#endif
#ifdef CATALYST_NEON
  if (isa == Isa::neon) return kNeonKernel;
#endif
  return kPortableKernel;
}

}  // namespace lattice
