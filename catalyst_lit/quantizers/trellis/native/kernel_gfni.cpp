// The AVX-512 kernel for the CPUs that also have GFNI: Ice Lake, Zen 4 and later.
#include "kernels.hpp"

#ifdef CATALYST_X86
#include "native/x86.hpp"

#define WITH_GFNI
BEGIN_TARGET("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,gfni")
#include "native/lanes_avx512.hpp"

namespace trellis {
namespace {
using namespace catalyst::avx512;
#include "filter.hpp"
#include "project.hpp"
#include "viterbi.hpp"
}  // namespace

const Kernel kGfniKernel = {project, panel_keys, encode, spread, filter, sift};

}  // namespace trellis
END_TARGET
#endif
