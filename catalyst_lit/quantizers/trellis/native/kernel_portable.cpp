#include "kernels.hpp"

#include "native/lanes_portable.hpp"

namespace trellis {
namespace {
using namespace catalyst::portable;
#include "filter.hpp"
#include "project.hpp"
#include "viterbi.hpp"
}  // namespace

const Kernel kPortableKernel = {project, panel_keys, encode, spread, filter, sift};

}  // namespace trellis
