#include "float_network.hpp"

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>

#ifdef CATALYST_X86
#include "x86.hpp"
#endif

namespace catalyst {
namespace {

constexpr std::size_t kPanel = FloatLayer::kPanel;
constexpr std::size_t kChunk = 64;  // inputs whose weights stay in the first cache while all rows pass

#ifdef __GNUC__
typedef float Four __attribute__((vector_size(16)));
typedef float Eight __attribute__((vector_size(32)));
#else
using Four = float;
#endif

// Inputs of 0 are left out. After a ReLU that is more than half of them.
template <typename Vector>
void accumulate(const FloatLayer& layer, const float* inputs, std::size_t input_stride, std::size_t n, float* outputs) {
  constexpr std::size_t kVectors = sizeof(FloatLayer::Line) / sizeof(Vector), kLanes = kPanel / kVectors;
  const std::size_t chunks = (layer.in + kChunk - 1) / kChunk;
  std::vector<std::uint64_t> used(n * chunks);
  for (std::size_t r = 0; r < n; ++r)
    for (std::size_t c = 0; c < chunks; ++c) {
      const float* x = inputs + r * input_stride + c * kChunk;
      std::uint64_t bits = 0;
      for (std::size_t i = std::min(kChunk, layer.in - c * kChunk); i-- > 0;)
        bits = 2 * bits + (std::bit_cast<std::uint32_t>(x[i]) != 0);
      used[r * chunks + c] = bits;
    }
  for (std::size_t panel = 0; panel < layer.stride / kPanel; ++panel)
    for (std::size_t c = 0; c < chunks; ++c)
      for (std::size_t r = 0; r < n; ++r) {
        const FloatLayer::Line* lines = &layer.lines[panel * layer.in + c * kChunk];
        const float* x = inputs + r * input_stride + c * kChunk;
        float* to = outputs + r * layer.stride + panel * kPanel;
        Vector sums[kVectors];
#pragma GCC unroll 16
        for (std::size_t v = 0; v < kVectors; ++v) std::memcpy(&sums[v], to + v * kLanes, sizeof(Vector));
        for (std::uint64_t bits = used[r * chunks + c]; bits; bits &= bits - 1) {
          const int i = std::countr_zero(bits);
#pragma GCC unroll 16
          for (std::size_t v = 0; v < kVectors; ++v) {
            Vector weights;
            std::memcpy(&weights, lines[i].values + v * kLanes, sizeof(Vector));
            sums[v] += weights * x[i];
          }
        }
#pragma GCC unroll 16
        for (std::size_t v = 0; v < kVectors; ++v) std::memcpy(to + v * kLanes, &sums[v], sizeof(Vector));
      }
}

#ifdef CATALYST_X86
AVX2 void with_avx2(const FloatLayer& layer, const float* inputs, std::size_t input_stride, std::size_t n, float* outputs) {
  accumulate<Eight>(layer, inputs, input_stride, n, outputs);
}
#endif

}  // namespace

FloatLayer::FloatLayer(const float* weights, const float* biases, std::size_t out, std::size_t in)
    : in(in), out(out), stride((out + kPanel - 1) / kPanel * kPanel), lines(stride / kPanel * in), bias(stride) {
  for (std::size_t o = 0; o < out; ++o)
    for (std::size_t i = 0; i < in; ++i) lines[o / kPanel * in + i].values[o % kPanel] = weights[o * in + i];
  if (biases) std::copy_n(biases, out, bias.begin());
}

void FloatLayer::apply([[maybe_unused]] Isa isa, const float* inputs, std::size_t input_stride, std::size_t n,
                       float* outputs, bool add) const {
  for (std::size_t r = 0; r < n && !add; ++r) std::copy(bias.begin(), bias.end(), outputs + r * stride);
#ifdef CATALYST_X86
  if (isa != Isa::portable) return with_avx2(*this, inputs, input_stride, n, outputs);
#endif
  accumulate<Four>(*this, inputs, input_stride, n, outputs);
}

void FloatNetwork::run(Isa isa, const float* inputs, std::size_t n, float* outputs) const {
  std::vector<float> values, next;
  std::size_t stride = layers[0].in;
  for (const FloatLayer& layer : layers) {
    for (float& value : values) value = value <= 0 ? 0 : value;  // NaN stays, and is refused later
    next.resize(n * layer.stride);
    layer.apply(isa, values.empty() ? inputs : values.data(), stride, n, next.data());
    values.swap(next), stride = layer.stride;
  }
  if (skip) skip->apply(isa, inputs, skip->in, n, values.data(), true);
  for (std::size_t r = 0; r < n; ++r) std::copy_n(&values[r * stride], layers.back().out, outputs + r * layers.back().out);
}

}  // namespace catalyst
