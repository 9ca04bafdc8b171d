#include "kernels.hpp"

#ifdef CATALYST_NEON
#include <arm_neon.h>

#include "nearest.hpp"

namespace lattice {
namespace {

constexpr int kShift = 128;  // NEON multiplies bytes of one signedness, so a block's are lowered by this

int8x16_t lowered(uint8x16_t bytes) { return vreinterpretq_s8_u8(veorq_u8(bytes, vdupq_n_u8(kShift))); }

// Adds the products of one group of 16 codes with the query's four entries in `word`.
void add_products(int32x4_t* sums, const std::uint32_t* codes, std::int32_t word) {
  const auto* bytes = reinterpret_cast<const std::uint8_t*>(codes);
#ifdef __ARM_FEATURE_DOTPROD
  const int8x16_t query = vreinterpretq_s8_s32(vdupq_n_s32(word));
  for (int v = 0; v < 4; ++v) sums[v] = vdotq_s32(sums[v], lowered(vld1q_u8(bytes + 16 * v)), query);
#else
  const uint8x16x4_t entries = vld4q_u8(bytes);
  for (int i = 0; i < 4; i += 2) {  // two products are at most 2 * 128 * 127, and fit in 16 bits
    const int8x16_t a = lowered(entries.val[i]), b = lowered(entries.val[i + 1]);
    const int8x16_t p = vdupq_n_s8(std::int8_t(word >> 8 * i)), q = vdupq_n_s8(std::int8_t(word >> 8 * (i + 1)));
    const int16x8_t low = vmlal_s8(vmull_s8(vget_low_s8(a), vget_low_s8(p)), vget_low_s8(b), vget_low_s8(q));
    const int16x8_t high = vmlal_high_s8(vmull_high_s8(a, p), b, q);
    sums[0] = vaddw_s16(sums[0], vget_low_s16(low)), sums[1] = vaddw_high_s16(sums[1], low);
    sums[2] = vaddw_s16(sums[2], vget_low_s16(high)), sums[3] = vaddw_high_s16(sums[3], high);
  }
#endif
}

int filter(const std::uint32_t* block, int groups, const Probe* probes, int n_probes, Hits* hits) {
  int n_hits = 0;
  for (int p = 0; p < n_probes; ++p) {
    const auto* query = reinterpret_cast<const std::int8_t*>(probes[p].words);
    std::int32_t start = -probes[p].threshold;
    for (int i = 0; i < 4 * groups; ++i) start += kShift * query[i];
    for (int first = 0; first < kBlock; first += 64) {
      int32x4_t margins[16];
      for (auto& margin : margins) margin = vdupq_n_s32(start);
      for (int g = 0; g < groups; ++g)
#pragma GCC unroll 4
        for (int v = 0; v < 16; v += 4)
          add_products(margins + v, block + g * kBlock + first + 4 * v, probes[p].words[g]);
      int32x4_t most = margins[0];
      for (const auto& margin : margins) most = vmaxq_s32(most, margin);
      if (vmaxvq_s32(most) < 0) continue;
      constexpr std::uint32_t kBits[4] = {1, 2, 4, 8};
      std::uint64_t mask = 0;
#pragma GCC unroll 16
      for (int v = 0; v < 16; ++v)
        mask |= std::uint64_t{vaddvq_u32(vandq_u32(vcgezq_s32(margins[v]), vld1q_u32(kBits)))} << 4 * v;
      hits[n_hits++] = {mask, p, first};
    }
  }
  return n_hits;
}

}  // namespace

const Kernel kNeonKernel = {nearest_rows, filter};

}  // namespace lattice
#endif
