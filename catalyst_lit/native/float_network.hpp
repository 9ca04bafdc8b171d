// A network in floats. Each sum is taken in one order, so no kernel or batch changes an output.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <vector>

#include "isa.hpp"

namespace catalyst {

class FloatLayer {
 public:
  static constexpr std::size_t kPanel = 64;  // outputs that are summed together

  // `weights` is (out, in). `biases` may be null.
  FloatLayer(const float* weights, const float* biases, std::size_t out, std::size_t in);

  // n rows of inputs to n rows of `stride` values. With `add`, they are added to those rows.
  void apply(Isa isa, const float* inputs, std::size_t input_stride, std::size_t n, float* outputs, bool add = false) const;

  struct alignas(64) Line { float values[kPanel]; };

  std::size_t in, out, stride;  // `stride` is `out`, rounded up to whole panels
  std::vector<Line> lines;      // by panel and input
  std::vector<float> bias;
};

// Layers with ReLU between them, and a linear path around them.
struct FloatNetwork {
  std::vector<FloatLayer> layers;
  std::optional<FloatLayer> skip;

  void run(Isa isa, const float* inputs, std::size_t n, float* outputs) const;
};

}  // namespace catalyst
