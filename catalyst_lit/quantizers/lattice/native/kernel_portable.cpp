#include "kernels.hpp"
#include "nearest.hpp"

namespace lattice {
namespace {

int filter(const std::uint32_t* block, int groups, const Probe* probes, int n_probes, Hits* hits) {
  int n_hits = 0;
  for (int p = 0; p < n_probes; ++p) {
    const auto* query = reinterpret_cast<const std::int8_t*>(probes[p].words);
    for (int first = 0; first < kBlock; first += 64) {
      std::int32_t scores[64] = {};
      for (int g = 0; g < groups; ++g) {
        const std::int8_t* q = query + 4 * g;
        for (int i = 0; i < 64; ++i) {
          const std::int32_t word = static_cast<std::int32_t>(block[g * kBlock + first + i]);
          scores[i] += (word & 255) * q[0] + (word >> 8 & 255) * q[1] + (word >> 16 & 255) * q[2] +
                       (word >> 24) * q[3];
        }
      }
      std::uint64_t mask = 0;
      for (int i = 0; i < 64; ++i) mask |= std::uint64_t{scores[i] >= probes[p].threshold} << i;
      if (mask) hits[n_hits++] = {mask, p, first};
    }
  }
  return n_hits;
}

}  // namespace

const Kernel kPortableKernel = {nearest_rows, filter};

}  // namespace lattice
