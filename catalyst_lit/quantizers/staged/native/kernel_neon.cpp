#include "kernels.hpp"

#ifdef CATALYST_NEON
#include "native/lanes_neon.hpp"

namespace staged {
namespace {
using namespace catalyst::neon;
#include "loops.hpp"
}  // namespace

const Kernel kNeonKernel = kLoops;

}  // namespace staged
#endif
