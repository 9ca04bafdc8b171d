// Codes whose point is a component's mean, plus a point of a ring on that component's axes. ../mixture.py
// is its twin.
#pragma once

#include <span>

#include "native/aligned.hpp"
#include "residuals.hpp"

namespace trellis {

constexpr std::size_t kMaxGains = 4;

struct Basis {
  Aligned<std::uint16_t> panels;  // as a Projection's
  float top, unit;
  std::size_t ring;
};

struct Mixture {
  struct Component {
    std::size_t basis;
    float scale;
    double square;  // of its mean
  };

  // Each ring comes with the unit of its points. `means` is (owners.size(), dim). Throws
  // std::invalid_argument unless the parts make a mixture.
  Mixture(std::span<const std::pair<const Ring*, double>> rings, std::vector<Basis> bases, const float* means, std::size_t dim,
          std::span<const std::int32_t> owners, std::span<const float> scales, std::span<const float> gains, bool listed,
          UsualLengths lengths);

  const Residuals& ring_of(std::size_t component) const { return rings[bases[components[component].basis].ring]; }
  const float* mean(std::size_t component) const { return &means[component * width]; }
  const float* local_mean(std::size_t component) const { return &local_means[component * widest]; }
  // Writes the row's values on the basis's axes.
  void project(const Kernel& kernel, std::size_t basis, const float* row, float* local) const;
  // Writes each tag of a block: the gain's number plus, unless the components are lists, the count of gains
  // times the component's.
  void tags(const std::uint8_t* block, std::uint16_t* values) const;
  // Writes `dim` values: the point of a block's code, before it is scaled.
  void point(const std::uint8_t* block, std::size_t lane, std::size_t component, float* values) const;

  std::size_t dim, width, widest = 0;  // the last two are padded: of a mean, and of the widest ring
  std::size_t ring_size, size, n_tags;
  bool listed;
  UsualLengths lengths;
  std::vector<Residuals> rings;  // each with one centroid, at 0
  std::vector<Basis> bases;
  std::vector<Component> components;
  std::vector<float> gains, means, local_means, zeros;
};

}  // namespace trellis
