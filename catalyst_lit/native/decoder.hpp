// The decoder network in 8-bit integers: fast enough to judge many points for each vector.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "isa.hpp"

namespace catalyst {

constexpr int kMaxWidth = 1 << 17;  // of a layer: its integer sums fit in 32 bits
constexpr int kPanel = 64;      // outputs that are multiplied together
constexpr int kBatch = 24;      // rows that go through the network together
constexpr int kZeroLevel = 64;  // where 0 lies in a row that has signs

constexpr int whole_panels(int width) { return (width + kPanel - 1) / kPanel * kPanel; }

// A linear layer whose weights are int8, with one scale for each output.
struct Dense {
  // `weights` is (out, in), or (in, out) if `transposed`. `biases` may be null.
  Dense(const float* weights, const float* biases, int out, int in, bool transposed)
      : in(in), out(out), groups((in + 3) / 4), words(std::size_t(whole_panels(out)) * groups),
        lines(transposed ? 0 : std::size_t(whole_panels(out)) / kPanel * in), scale(whole_panels(out)), bias(scale), sum(scale) {
    auto* bytes = reinterpret_cast<std::int8_t*>(words.data());
    for (std::size_t o = 0; o < std::size_t(out); ++o) {
      const auto weight = [&](std::size_t i) -> double {
        return transposed ? weights[i * out + o] : weights[o * in + i];
      };
      double most = 1e-30;
      for (int i = 0; i < in; ++i) most = std::max(most, std::abs(weight(i)));
      for (int i = 0; i < in; ++i) {
        const auto level = static_cast<std::int8_t>(std::nearbyint(weight(i) * 127 / most));
        bytes[4 * ((o / kPanel * groups + i / 4) * kPanel + o % kPanel) + i % 4] = level;
        if (!transposed) lines[o / kPanel * in + i].levels[Line::place_of(o % kPanel)] = level;
        sum[o] += level;
      }
      scale[o] = static_cast<float>(most / 127);
      bias[o] = biases ? biases[o] : 0;
    }
  }

  // One input's weights for a panel. Interleaving four lines, as AVX2 does, puts the outputs in order.
  struct alignas(64) Line {
    std::int8_t levels[kPanel];
    static constexpr int place_of(int o) { return o / 32 * 32 + o % 8 / 4 * 16 + o % 32 / 8 * 4 + o % 4; }
  };

  int in, out, groups;
  std::vector<std::uint32_t> words;  // by panel, group of four inputs and output
  std::vector<Line> lines;           // the same by panel and input, unless it is transposed
  std::vector<float> scale, bias, sum;
};

// Layers with ReLU between them and a linear path around them; and the same transposed.
struct Decoder {
  std::vector<Dense> layers, backward, skip;  // `skip` holds both directions, or nothing
  int din() const { return layers.front().in; }
  int dout() const { return layers.back().out; }
};

// Inputs [first, last) of n * per_target. Input i is compared with target i / per_target.
struct Decoding {
  const std::int8_t* points;  // either these, which count in `unit`s,
  const float* vectors;       // or these
  float unit;
  const float* targets;
  std::size_t per_target, first, last;
  float* errors;     // mean squared differences, or null
  float* gradients;  // of the errors by the inputs, or null
  float* outputs = nullptr;  // with these, there are no targets
};

void run_decoder(Isa isa, const Decoder& decoder, const Decoding& job);

}  // namespace catalyst
