#include "kernels.hpp"

#ifdef CATALYST_NEON
#include "native/lanes_neon.hpp"

namespace trellis {
namespace {
using namespace catalyst::neon;
#include "filter.hpp"
#include "project.hpp"
#include "viterbi.hpp"
}  // namespace

const Kernel kNeonKernel = {project, panel_keys, encode, spread, filter, sift};

}  // namespace trellis
#endif
