#include "kernels.hpp"

#ifdef CATALYST_X86
#include "native/x86.hpp"

BEGIN_AVX2
#include "native/lanes_avx2.hpp"

namespace staged {
namespace {
using namespace catalyst::avx2;
#include "loops.hpp"
}  // namespace

const Kernel kAvx2Kernel = kLoops;

}  // namespace staged
END_TARGET
#endif
