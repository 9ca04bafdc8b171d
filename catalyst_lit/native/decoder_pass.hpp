// Runs a Decoder. Each kernel compiles this for its instruction set, with its own `Multiply`.
#pragma once

#include <bit>

#include "decoder.hpp"

namespace catalyst {

constexpr int kWholeTiles = 12;  // rows: a multiple of those that any kernel multiplies together

// Up to kBatch rows as 7-bit levels, each row with its own scale. With an eighth bit, AVX2's sums of two
// products could saturate.
struct Levels {
  Levels(int rows, int width, bool has_signs)
      : stride(whole_panels(width)), zero(has_signs ? kZeroLevel : 0), bytes((rows + kWholeTiles - 1) / kWholeTiles * kWholeTiles * stride) {}

  // Without signs this is also the ReLU. A row that is not finite becomes zeros.
  void set(int row, const float* __restrict values, int width) {
    const std::int32_t mask = zero ? 0x7fffffff : -1;
    std::int32_t bits = 0;  // positive floats are ordered like their bits
    for (int i = 0; i < width; ++i) bits = std::max(bits, std::bit_cast<std::int32_t>(values[i]) & mask);
    const float most = std::bit_cast<float>(bits), range = 127.f - zero, offset = zero + 0.5f;
    std::uint8_t* __restrict out = &bytes[row * stride];
    if (!(most > 1e-30f && most < 1e30f)) {
      scale[row] = 0;
      std::fill_n(out, width, 0);
      return;
    }
    scale[row] = most / range;
    const float inverse = range / most;
    for (int i = 0; i < width; ++i) {
      const float level = values[i] * inverse + offset;
      out[i] = static_cast<std::uint8_t>(static_cast<std::int32_t>(level > 0 ? level : 0));
    }
  }

  int stride, zero;
  std::vector<std::uint8_t> bytes;
  float scale[kBatch] = {};
};

// The levels of some rows that are not 0, in groups of four. After a ReLU they are fewer than half.
struct Nonzero {
  void find(const Levels& in, int n, int width) {
    stride = in.stride + 4;
    levels.resize(n * stride), inputs.resize(n * stride);
    for (int r = 0; r < n; ++r) {
      const std::uint8_t* __restrict row = &in.bytes[r * in.stride];
      std::uint8_t* __restrict level = &levels[r * stride];
      std::uint32_t* __restrict input = &inputs[r * stride];
      std::size_t count = 0;
#pragma GCC unroll 4
      for (int i = 0; i < width; ++i) input[count] = i, count += row[i] != 0;
      for (std::size_t i = 0; i < count; ++i) level[i] = row[input[i]];
      std::fill_n(level + count, 4, 0), std::fill_n(input + count, 4, 0);
      groups[r] = static_cast<int>(count + 3) / 4;
    }
  }

  std::size_t stride = 0;
  std::vector<std::uint8_t> levels;
  std::vector<std::uint32_t> inputs;
  int groups[kBatch] = {};
};

// Multiply::run(rows, stride, n, panel, groups, sums) fills at least n rows of sums[kBatch][kPanel].
// It may also have run_nonzero(nonzero, n, lines, sums), which does the same.
template <typename Multiply>
class DecoderPass {
 public:
  DecoderPass(const Decoder& decoder, const Decoding& job) : decoder_(decoder), stride_(whole_panels(decoder.din())) {
    const int rows = static_cast<int>(std::min<std::size_t>(kBatch, job.last - job.first));
    for (const Dense& layer : decoder.layers) {
      inputs_.emplace_back(rows, layer.in, inputs_.empty());
      if (job.gradients) slopes_.emplace_back(rows, layer.out, true);
      stride_ = std::max<std::size_t>(stride_, whole_panels(layer.out));
    }
    values_.resize(rows * stride_);
  }

  void run(const Decoding& job) {
    const std::size_t din = decoder_.din(), dout = decoder_.dout();
    for (std::size_t at = job.first; at < job.last; at += kBatch) {
      const int n = n_ = static_cast<int>(std::min<std::size_t>(kBatch, job.last - at));
      Levels& input = inputs_[0];
      for (int r = 0; r < n; ++r) {
        if (job.vectors) {
          input.set(r, job.vectors + (at + r) * din, decoder_.din());
          continue;
        }
        input.scale[r] = job.unit;
        for (std::size_t i = 0; i < din; ++i)
          input.bytes[r * input.stride + i] = (job.points[(at + r) * din + i] + kZeroLevel) & 127;
      }
      forward();
      if (job.outputs) {
        for (int r = 0; r < n; ++r) std::copy_n(row(r), dout, job.outputs + (at + r) * dout);
        continue;
      }
      for (int r = 0; r < n; ++r) {
        const float squares = subtract(row(r), job.targets + (at + r) / job.per_target * dout, dout);
        if (job.errors) job.errors[at + r] = squares / dout;
      }
      if (!job.gradients) continue;
      backward();
      for (int r = 0; r < n; ++r)
        for (std::size_t i = 0; i < din; ++i) job.gradients[(at + r) * din + i] = row(r)[i] * 2 / dout;
    }
  }

 private:
  float* row(int r) { return &values_[r * stride_]; }

  // values -= target; returns the sum of their squares.
  static float subtract(float* __restrict values, const float* __restrict target, std::size_t n) {
    for (std::size_t i = 0; i < n; ++i) values[i] -= target[i];
    float lanes[16] = {}, total = 0;
    for (std::size_t i = 0; i < n; i += 16)  // the padding of a row is 0
      for (int j = 0; j < 16; ++j) lanes[j] += values[i + j] * values[i + j];
    for (const float lane : lanes) total += lane;
    return total;
  }

  template <bool kAdd>
  void apply(const Dense& layer, const Levels& in) {
    alignas(64) std::int32_t sums[kBatch * kPanel];
    const float zero = static_cast<float>(in.zero);
    constexpr bool kSkipsZeros = requires { &Multiply::run_nonzero; };
    const bool sparse = kSkipsZeros && !in.zero;
    if (sparse) nonzero_.find(in, n_, layer.in);
    for (int first = 0; first < layer.out; first += kPanel) {
      if (!sparse)
        Multiply::run(in.bytes.data(), in.stride, n_, &layer.words[std::size_t(first) * layer.groups], layer.groups, sums);
      else if constexpr (kSkipsZeros)
        Multiply::run_nonzero(nonzero_, n_, &layer.lines[std::size_t(first) / kPanel * layer.in], sums);
      const float *scale = &layer.scale[first], *bias = &layer.bias[first], *sum = &layer.sum[first];
      for (int r = 0; r < n_; ++r) {
        float results[kPanel];
        for (int i = 0; i < kPanel; ++i)
          results[i] = (sums[r * kPanel + i] - zero * sum[i]) * scale[i] * in.scale[r] + bias[i];
        float* out = row(r) + first;
        for (int i = 0; i < kPanel; ++i) out[i] = kAdd ? out[i] + results[i] : results[i];
      }
    }
  }

  void forward() {
    for (std::size_t l = 0; l < inputs_.size(); ++l) {
      for (int r = 0; l && r < n_; ++r) inputs_[l].set(r, row(r), decoder_.layers[l].in);
      apply<false>(decoder_.layers[l], inputs_[l]);
    }
    if (!decoder_.skip.empty()) apply<true>(decoder_.skip[0], inputs_[0]);
  }

  void backward() {
    for (std::size_t l = inputs_.size(); l-- > 0;) {
      const int width = decoder_.layers[l].out;
      for (int r = 0; r < n_; ++r) {
        float* __restrict values = row(r);
        if (l + 1 < inputs_.size()) {
          const std::uint8_t* active = &inputs_[l + 1].bytes[r * inputs_[l + 1].stride];
          for (int i = 0; i < width; ++i) values[i] *= static_cast<float>(active[i] != 0);
        }
        slopes_[l].set(r, values, width);
      }
      apply<false>(decoder_.backward[l], slopes_[l]);
    }
    if (!decoder_.skip.empty()) apply<true>(decoder_.skip[1], slopes_.back());
  }

  const Decoder& decoder_;
  std::size_t stride_;
  int n_ = 0;  // rows that are going through
  std::vector<Levels> inputs_, slopes_;  // of each layer, and at each layer's output
  std::vector<float> values_;
  Nonzero nonzero_;
};

}  // namespace catalyst
