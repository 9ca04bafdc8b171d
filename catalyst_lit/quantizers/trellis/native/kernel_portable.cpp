#include "kernels.hpp"

#include "native/lanes_portable.hpp"

namespace trellis {
namespace {
using namespace catalyst::portable;
#include "filter.hpp"
#include "viterbi.hpp"
}  // namespace

const Kernel kPortableKernel = {encode, spread, filter, sift};

}  // namespace trellis
