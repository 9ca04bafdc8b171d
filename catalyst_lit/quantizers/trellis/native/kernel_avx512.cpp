#include "kernels.hpp"

#ifdef CATALYST_X86
#include "native/x86.hpp"

BEGIN_AVX512
#include "native/lanes_avx512.hpp"

namespace trellis {
namespace {
using namespace catalyst::avx512;
#include "filter.hpp"
#include "project.hpp"
#include "viterbi.hpp"
}  // namespace

const Kernel kAvx512Kernel = {project, panel_keys, encode, spread, filter, sift};

}  // namespace trellis
END_TARGET
#endif
