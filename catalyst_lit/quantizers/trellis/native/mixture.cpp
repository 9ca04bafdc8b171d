#include "mixture.hpp"

#include <stdexcept>

namespace trellis {
namespace {

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the parts of the mixture do not fit each other");
}

}  // namespace

Mixture::Mixture(std::span<const std::pair<const Ring*, double>> given_rings, std::vector<Basis> given_bases, const float* given_means,
                 std::size_t dim, std::span<const std::int32_t> owners, std::span<const float> scales,
                 std::span<const float> given_gains, bool listed, UsualLengths lengths)
    : dim(dim), width((dim + Residuals::kLanes - 1) / Residuals::kLanes * Residuals::kLanes),
      n_tags(given_gains.size() * (listed ? 1 : owners.size())), listed(listed), lengths(lengths), bases(std::move(given_bases)),
      gains(given_gains.begin(), given_gains.end()), means(owners.size() * width), zeros(width) {
  require(dim && dim <= std::size_t{kMaxDim} && !given_rings.empty() && !owners.empty() && scales.size() == owners.size());
  require(gains.size() <= kMaxGains && std::has_single_bit(n_tags) && n_tags <= 1 << 16);
  for (const auto& [ring, unit] : given_rings) {
    require(ring && ring->bits == given_rings[0].first->bits && std::size_t(ring->dim) <= dim);
    widest = std::max(widest, rings.emplace_back(*ring, unit, zeros.data(), 1, std::nullopt).width);
  }
  ring_size = rings[0].ring.size, size = (rings[0].ring.bits + std::countr_zero(n_tags) + 7) / 8;
  for (const Basis& basis : bases) {
    require(basis.ring < rings.size());
    const std::size_t n_panels = (rings[basis.ring].ring.dim + kAxesPerPanel - 1) / kAxesPerPanel;
    require(basis.panels.size() == n_panels * kAxesPerPanel * (dim + dim % 2));
  }
  local_means.resize(owners.size() * widest);
  for (std::size_t c = 0; c < owners.size(); ++c) {
    require(std::size_t(owners[c]) < bases.size());
    std::copy_n(given_means + c * dim, dim, &means[c * width]);
    components.push_back({std::size_t(owners[c]), scales[c], products_of(mean(c), mean(c), width).square});
    project(kPortableKernel, owners[c], mean(c), &local_means[c * widest]);
  }
}

void Mixture::project(const Kernel& kernel, std::size_t number, const float* row, float* local) const {
  const Basis& basis = bases[number];
  kernel.project({dim, std::size_t(rings[basis.ring].ring.dim), zeros.data(), basis.panels.data(), basis.top, basis.unit}, row, 1, local);
}

void Mixture::tags(const std::uint8_t* block, std::uint16_t* __restrict values) const {
  std::copy_n(block + (ring_size - 1) * kBlock, kBlock, values);
  for (std::size_t j = size; j-- > ring_size;)
    for (int l = 0; l < kBlock; ++l) values[l] = static_cast<std::uint16_t>(values[l] << 8 | block[j * kBlock + l]);
  for (int l = 0; l < kBlock; ++l) values[l] &= static_cast<std::uint16_t>(n_tags - 1);
}

void Mixture::point(const std::uint8_t* block, std::size_t lane, std::size_t component, float* values) const {
  const Basis& basis = bases[components[component].basis];
  const Residuals& own = rings[basis.ring];
  float local[kMaxDim + kMaxStepDims];
  std::uint16_t all_tags[kBlock];
  own.point(block + lane, 0, local);
  tags(block, all_tags);
  const float factor = components[component].scale * gains[all_tags[lane] % gains.size()] * basis.top * basis.unit;
  const auto* levels = reinterpret_cast<const std::int16_t*>(basis.panels.data());
  for (std::size_t j = 0; j < dim; ++j) {
    float sum = 0;
    for (std::size_t a = 0; a < std::size_t(own.ring.dim); ++a)
      sum += local[a] * levels[(a / kAxesPerPanel * (dim + dim % 2) + j / 2 * 2) * kAxesPerPanel + a % kAxesPerPanel * 2 + j % 2];
    values[j] = mean(component)[j] + factor * sum;
  }
}

}  // namespace trellis
