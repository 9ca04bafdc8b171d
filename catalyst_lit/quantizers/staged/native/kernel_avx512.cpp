#include "kernels.hpp"

#ifdef CATALYST_X86
#include "native/x86.hpp"

BEGIN_AVX512
#include "native/lanes_avx512.hpp"

namespace staged {
namespace {
using namespace catalyst::avx512;
#include "loops.hpp"
}  // namespace

const Kernel kAvx512Kernel = kLoops;

}  // namespace staged
END_TARGET
#endif
