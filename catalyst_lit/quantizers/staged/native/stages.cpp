#include "stages.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>

namespace staged {
namespace {

constexpr int kStates = 1 << kMemory, kSubsets = 4, kHalf = kFullSlope / 2;
constexpr std::size_t kAbreast = 16;  // rows that are encoded together, so that the compiler can use vectors
constexpr float kUnreached = 1e30f;

constexpr int subset_of(int window) { return (lowest_bit(window) & 1) | (second_bit(window) & 1) << 1; }
int high_product(int a, int b) { return a * b >> 16; }
int bit_at(const std::uint8_t* code, std::size_t at) { return code[at / 8] >> at % 8 & 1; }

void check(bool holds) {
  if (!holds) throw std::invalid_argument("the tables do not make a code of two stages");
}

// The number of the nearest level in each subset, and its squared error.
void nearest_levels(const Second& code, std::size_t axis, float value, std::int16_t* numbers, float* errors) {
  const std::vector<std::int16_t>& levels = code.levels[code.depths[axis] - 1];
  value = value > -kFullSlope ? std::min<float>(value, kFullSlope) : -kFullSlope;
  const int whole = std::clamp(static_cast<int>(value + kFullSlope) - kHalf, 0, kFullSlope);
  const int first = std::clamp(code.below[code.depths[axis] - 1][whole] - 1, 0, int(levels.size()) - kSubsets);
  for (int number = first; number < first + kSubsets; ++number) {
    const float gap = value - levels[number];
    numbers[number % kSubsets * kAbreast] = static_cast<std::int16_t>(number);
    errors[number % kSubsets * kAbreast] = gap * gap * code.importance[axis];
  }
}

// One step of Viterbi's search. A state is the last bits, the newest on top.
void advance(const float* __restrict before, const float* __restrict errors, float* __restrict after,
             std::uint32_t* __restrict choices) {
#pragma GCC unroll 32
  for (int state = 0; state < kStates; ++state) {
    const int window = state << 1;
    const float *even = before + window % kStates * kAbreast, *odd = even + kAbreast;
    const float *to_even = errors + subset_of(window) * kAbreast, *to_odd = errors + subset_of(window | 1) * kAbreast;
#pragma GCC unroll 1
    for (std::size_t r = 0; r < kAbreast; ++r) {
      const float first = even[r] + to_even[r], second = odd[r] + to_odd[r];
      after[state * kAbreast + r] = second < first ? second : first;
      choices[r] |= second < first ? 1u << state : 0;
    }
  }
}

}  // namespace

First::First(std::size_t size, std::span<const std::int32_t> nibbles, std::span<const float> codewords, std::span<const float> importance)
    : size(size), dim(nibbles.size()), nibbles(nibbles.begin(), nibbles.end()), codewords(codewords.begin(), codewords.end()),
      importance(importance.begin(), importance.end()) {
  check(size && size % 4 == 0 && size <= kMostPlanes && codewords.size() == dim * kEntries && importance.size() == dim);
  for (const std::int32_t nibble : nibbles) check(nibble >= 0 && std::size_t(nibble) < 2 * size);
}

void First::encode(const float* row, std::uint8_t* code) const {
  float errors[2 * kMostPlanes * kEntries];
  std::fill_n(errors, 2 * size * kEntries, 0.f);
  for (std::size_t axis = 0; axis < dim; ++axis) {
    float* __restrict own = errors + nibbles[axis] * kEntries;
    const float* __restrict values = &codewords[axis * kEntries];
    const float value = row[axis], weight = importance[axis];
#pragma GCC unroll 1
    for (std::size_t e = 0; e < kEntries; ++e) own[e] += (value - values[e]) * (value - values[e]) * weight;
  }
  const auto nearest = [&](std::size_t nibble) {  // the entry takes the place of an error's last four bits
    std::int32_t least = std::numeric_limits<std::int32_t>::max();
    for (std::int32_t e = 0; e < std::int32_t{kEntries}; ++e)
      least = std::min(least, (std::bit_cast<std::int32_t>(errors[nibble * kEntries + e]) & ~15) | e);
    return least & 15;
  };
  for (std::size_t byte = 0; byte < size; ++byte) code[byte] = static_cast<std::uint8_t>(nearest(byte) | nearest(size + byte) << 4);
}

void First::decode(const std::uint8_t* code, float* row) const {
  std::uint8_t entries[2 * kMostPlanes];
  for (std::size_t byte = 0; byte < size; ++byte) entries[byte] = code[byte] & 15, entries[size + byte] = code[byte] >> 4;
  for (std::size_t axis = 0; axis < dim; ++axis) row[axis] = codewords[axis * kEntries + entries[nibbles[axis]]];
}

Second::Second(std::span<const std::uint8_t> own_depths, std::span<const std::int32_t> by_depth, std::span<const float> weights)
    : dim(own_depths.size()), depths(own_depths.begin(), own_depths.end()), importance(weights.begin(), weights.end()) {
  check(dim && dim < 1 << 15 && weights.size() == dim && by_depth.size() == kMaxDepth);
  check(std::is_sorted(depths.rbegin(), depths.rend()) && depths.front() <= kMaxDepth && depths.back() >= 1);
  std::size_t bits = 0, lengths[kMaxDepth];
  for (int plane = 0; plane < kMaxDepth; ++plane) {
    plane_starts[plane] = bits;
    bits += lengths[plane] = std::count_if(depths.begin(), depths.end(), [&](int depth) { return depth > plane; });
  }
  size = (bits + 7) / 8;

  for (int depth = 1; depth <= kMaxDepth; ++depth) {
    const int bend = by_depth[depth - 1], step = 1 << (15 - depth);
    check(bend >= 0 && bend <= kFullSlope * 3 / 4);
    std::vector<std::int16_t>& own = levels[depth - 1];
    for (int even = step / 2 - 32768; even < 32768; even += step)
      own.push_back(static_cast<std::int16_t>(high_product(even, kFullSlope - bend + high_product(high_product(even, even), 4 * bend))));
    for (int value = -kHalf; value <= kHalf; ++value)
      below[depth - 1].push_back(static_cast<std::int16_t>(std::upper_bound(own.begin(), own.end(), value) - own.begin() - 1));
  }

  for (std::size_t first = 0; first < dim; first += kRun)
    for (int plane = 0; plane < depths[first]; ++plane) {
      const std::size_t at = plane_starts[plane] + first, count = std::min(kRun, lengths[plane] - first);
      fields.push_back({std::uint16_t(at / 8), std::uint16_t(at % 8), std::uint32_t((1ull << count) - 1)});
    }
  for (const int depth : depths) {
    const int bend = by_depth[depth - 1], step = 1 << (15 - depth);
    steps.push_back(std::uint16_t(step)), starts.push_back(std::uint16_t(step / 2 - 32768));
    slopes.push_back(std::uint16_t(kFullSlope - bend)), bends.push_back(std::uint16_t(4 * bend));
  }
  for (auto* by_axis : {&steps, &starts, &slopes, &bends}) by_axis->resize((dim + kRun - 1) / kRun * kRun);
}

void Second::encode(const float* rows, std::size_t n, std::uint8_t* codes) const {
  std::vector<std::int16_t> numbers(dim * kSubsets * kAbreast);
  std::vector<std::uint32_t> choices(dim * kAbreast);
  std::fill_n(codes, n * size, 0);
  for (std::size_t first = 0; first < n; first += kAbreast) {
    const std::size_t count = std::min(kAbreast, n - first);
    float totals[2][kStates * kAbreast], errors[kSubsets * kAbreast] = {};
    for (std::size_t i = 0; i < kStates * kAbreast; ++i) totals[0][i] = i < kAbreast ? 0 : kUnreached;
    std::fill(choices.begin(), choices.end(), 0);
    for (std::size_t axis = 0; axis < dim; ++axis) {
      for (std::size_t r = 0; r < count; ++r)
        nearest_levels(*this, axis, rows[(first + r) * dim + axis], &numbers[axis * kSubsets * kAbreast + r], errors + r);
      advance(totals[axis % 2], errors, totals[1 - axis % 2], &choices[axis * kAbreast]);
    }
    int states[kAbreast] = {};
    for (std::size_t r = 0; r < count; ++r)
      for (int state = 1; state < kStates; ++state)
        if (totals[dim % 2][state * kAbreast + r] < totals[dim % 2][states[r] * kAbreast + r]) states[r] = state;
    for (std::size_t axis = dim; axis--;)
      for (std::size_t r = 0; r < count; ++r) {
        const int window = states[r] << 1 | (choices[axis * kAbreast + r] >> states[r] & 1);
        const int number = numbers[(axis * kSubsets + subset_of(window)) * kAbreast + r];
        const int bits = number / kSubsets << 1 | window >> kMemory;
        for (int plane = 0; plane < depths[axis]; ++plane) {
          const std::size_t at = plane_starts[plane] + axis;
          codes[(first + r) * size + at / 8] |= (bits >> plane & 1) << at % 8;
        }
        states[r] = window % kStates;
      }
  }
}

void Second::decode(const std::uint8_t* code, float* row) const {
  int window = 0;
  for (std::size_t axis = 0; axis < dim; ++axis) {
    window = window >> 1 | bit_at(code, axis) << kMemory;
    int number = subset_of(window);
    for (int plane = 1; plane < depths[axis]; ++plane) number |= bit_at(code, plane_starts[plane] + axis) << (plane + 1);
    row[axis] = levels[depths[axis] - 1][number];
  }
}

}  // namespace staged
