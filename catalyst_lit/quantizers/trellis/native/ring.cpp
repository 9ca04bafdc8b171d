#include "ring.hpp"

#include <stdexcept>

namespace trellis {
namespace {

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

Window window_of(const Step& step, const std::uint8_t* entry_of) {
  const int unread = step.shift & 3, mask = 15 >> unread << unread;  // of the newest nibble
  Window window = {};
  window.nibble_mask = mask * 0x01010101u;
  const int turn = step.shift;
  window.byte_mask = (255u >> turn << turn) * 0x01010101u;
  for (int bit = 0; bit < 8; ++bit)
    for (int i = 0; i < 4; ++i)
      window.matrix |= std::uint64_t(entry_of[1 << ((bit - turn) & 7)] >> i & 1) << (8 * (7 - i) + bit);
  for (int n = 0; n < kEntries; ++n) {
    window.outer[n] = entry_of[((n & ~mask) << 8 | (n & mask)) >> unread] & 15;
    window.inner[n] = entry_of[n << 4 >> unread] & 15;
  }
  return window;
}

Pattern pattern_of(const Plane& plane, const Step* steps) {
  const int count = plane.in_high + plane.in_low;
  const auto all_take = [&](int bits) { return std::all_of(steps, steps + count, [&](const Step& s) { return s.bits == bits; }); };
  if (count == 2 && all_take(4) && steps[1].shift == 0) return Pattern::fours;
  if (count == 4 && all_take(2)) return steps[3].shift ? Pattern::odd_twos : Pattern::even_twos;
  return Pattern::any;
}

}  // namespace

Ring::Ring(const std::uint8_t* shape, std::size_t n_steps, const std::uint8_t* boxes,
           const std::int32_t* values, std::size_t width) {
  require(width >= 1 && width <= kMaxDim && n_steps <= width, "the width is out of range");
  dim = static_cast<int>(width);
  for (int kind = 0; kind < kKinds; ++kind, boxes += kEntries)
    for (int w = 0; w < 256; ++w) {
      const int older = w >> 4, newer = w & 15;
      require(boxes[older] < (kind == 2 ? kMaxEntries : kEntries) && (boxes[older] ^ boxes[newer]) == boxes[older ^ newer],
              "a box is not a linear map");
      entry_of[kind][w] = static_cast<std::uint8_t>(newer ^ boxes[older]);
    }
  for (std::size_t t = 0; t < n_steps; ++t) {
    const int takes = shape[2 * t], gives = shape[2 * t + 1];
    require(takes >= 2 && takes <= 4 && gives >= 1 && gives <= kMaxStepDims, "a step is of no known kind");
    bits += takes;
    steps.push_back({takes, gives, coded, static_cast<int>(squares.size()), (bits - 1) / 8, -bits & 7});
    squares.resize(squares.size() + steps.back().entries());
    windows.push_back(window_of(steps.back(), entry_of[takes - 2]));
    coded += gives;
  }
  require(bits > kMinBits && coded <= dim, "the steps do not fit the width");
  size = (bits + 7) / 8, padding = -bits & 7;
  planes.resize(size);
  for (int t = static_cast<int>(n_steps); t-- > 0;) {
    Plane& plane = planes[steps[t].byte];
    plane.first = t;
    ++(steps[t].shift >= 4 ? plane.in_high : plane.in_low);
  }
  for (int j = size; j-- > 0;) {
    planes[j].pattern = pattern_of(planes[j], steps.data() + planes[j].first);
    planes[j].run_end = j + 1 < size && planes[j + 1].pattern == planes[j].pattern ? planes[j + 1].run_end : j + 1;
  }
  points.assign(values, values + width * kMaxEntries);
  for (const float value : points) require(std::abs(value) <= kMaxPoint, "a point is out of range");
  const auto square = [&](int j, int entry) { return std::pow(double{points[j * kMaxEntries + entry]}, 2); };
  for (const Step& step : steps)
    for (int j = step.first; j < step.first + step.dims; ++j)
      for (int e = 0; e < step.entries(); ++e) squares[step.table + e] += square(j, e);
  for (int j = coded; j < dim; ++j) rest_square += square(j, 0);
}

void Ring::decode(const std::uint8_t* code, std::size_t stride, const Sphere* sphere, double unit, float* point) const {
  double square = rest_square;
  read(code, stride, [&](const Step& step, int entry) {
    square += squares[step.table + entry];
    for (int j = step.first; j < step.first + step.dims; ++j) point[j] = points[j * kMaxEntries + entry];
  });
  for (int j = coded; j < dim; ++j) point[j] = points[j * kMaxEntries];
  if (sphere) unit = 1 / sphere->divisor(square);
  for (int j = 0; j < dim; ++j) point[j] = static_cast<float>(point[j] * unit);
}

}  // namespace trellis
