#include "kernels.hpp"

#include "native/lanes_portable.hpp"

namespace staged {
namespace {
using namespace catalyst::portable;
#include "loops.hpp"
}  // namespace

const Kernel kPortableKernel = kLoops;

}  // namespace staged
