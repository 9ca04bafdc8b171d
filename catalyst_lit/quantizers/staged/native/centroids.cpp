#include "centroids.hpp"

namespace staged {
namespace {

constexpr std::uint32_t kRaise = 4096;  // digits have no sign, so every level is raised by this
constexpr float kTopLevel = kRaise - 1, kMostDoublings = 2;

}  // namespace

Centroids::Centroids(const std::int8_t* levels, std::size_t dim, std::span<const float> scales, std::span<const float> offsets,
                 std::span<const float> rates, float probe_decay)
    : size(scales.size()), dim(dim), padded_size(rounded_up(size, kCellsPerPanel)), padded_dim(rounded_up(dim, 4)),
      panels(padded_size * padded_dim), level_sums(size), scales(scales.begin(), scales.end()),
      offsets(offsets.begin(), offsets.end()), rates(rates.begin(), rates.end()), probe_decay(probe_decay) {
  for (std::size_t c = 0; c < size; ++c)
    for (std::size_t j = 0; j < dim; ++j) {
      const std::size_t in_panel = c % kCellsPerPanel;
      panels[(c - in_panel) * padded_dim + (j - j % 4) * kCellsPerPanel + 4 * in_panel + j % 4] = levels[c * dim + j];
      level_sums[c] += levels[c * dim + j];
    }
}

void Centroids::products(const Kernel& kernel, const float* values, float* __restrict products, Scratch& scratch) const {
  const std::size_t n = padded_dim, count = size;
  scratch.levels.assign(n, 0), scratch.digits.resize(2 * n), scratch.sums.resize(padded_size);
  const float unit = kernel.set_levels(values, dim, kTopLevel, scratch.levels.data());
  const std::uint16_t* __restrict levels = scratch.levels.data();
  std::uint8_t* __restrict digits = scratch.digits.data();
  for (std::size_t j = 0; j < n; ++j) {
    const auto raised = static_cast<std::uint16_t>(levels[j] + kRaise);
    digits[j] = static_cast<std::uint8_t>(raised / kDigit), digits[n + j] = raised % kDigit;
  }
  kernel.centroid_products(panels.data(), padded_size / kCellsPerPanel, digits, n, scratch.sums.data());
  const std::int32_t *sums = scratch.sums.data(), *own = level_sums.data();
  const float* factors = scales.data();
  for (std::size_t c = 0; c < count; ++c)
    products[c] = float(std::int32_t(std::uint32_t(sums[c]) - kRaise * own[c])) * unit * factors[c];
}

std::size_t Centroids::rows_wanted(std::size_t usual, std::size_t probed, float fall) const {
  const float doublings = probe_decay - fall * rates[probed - 1];
  const float within = doublings > -kMostDoublings ? std::min(doublings, kMostDoublings) : -kMostDoublings;
  const float factor = std::bit_cast<float>(static_cast<std::int32_t>(within * 0x1p23f) + (127 << 23));
  return static_cast<std::size_t>(double{factor} * usual);
}

}  // namespace staged
