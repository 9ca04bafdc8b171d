#include "query.hpp"

namespace trellis {
namespace {

constexpr double kNoFloor = -std::numeric_limits<double>::infinity();
constexpr double kRounding = 1e-11;  // of the terms of a bound; far above what doubles lose in it
constexpr int kMaxWeight = 127, kMaxLimit = 60'000;
// A plane's byte holds this many times its mean cost for random codes, or for matches, whichever is
// less. More would round too coarsely; less would cap the costs that drop a block early.
constexpr double kOfRandom = 2, kOfMatches = 6;
// A probe is made again once its budget has fallen to this share: on a sphere the slope must follow.
constexpr double kStaleOnSphere = 0.975, kStale = 0.8;

}  // namespace

Query::Query(const Ring& ring, const Scoring& scoring, const float* values, double floor, std::size_t k)
    : ring_(ring), scoring_(scoring), products_(ring.squares.size()), k_(k), floor_(floor),
      probed_floor_(kNoFloor), first_planes_(ring.size) {
  std::int32_t top = 0;  // magnitudes of floats order as their bits do
  for (int j = 0; j < ring.dim; ++j) top = std::max(top, std::bit_cast<std::int32_t>(values[j]) & 0x7fffffff);
  if (top >= 0x7f800000) throw std::invalid_argument("a query holds NaN or an infinite value");
  int exponent;
  std::frexp(std::bit_cast<float>(top), &exponent);
  const double scale = std::ldexp(double{kMaxQuery}, -exponent);
  const auto level = [&](int j) { return (values[j] * scale + 0x1.8p52) - 0x1.8p52; };  // ties to even
  product_unit_ = (scoring.sphere ? 1 : scoring.unit) / scale;
  for (const Step& step : ring.steps)
    for (int j = step.first; j < step.first + step.dims; ++j) {
      const double value = level(j), *column = &ring.points[j * kMaxEntries];
      for (int e = 0; e < step.entries(); ++e) products_[step.table + e] += value * column[e];
    }
  for (int j = ring.coded; j < ring.dim; ++j) rest_product_ += level(j) * ring.points[j * kMaxEntries];
}

void Query::offer(const std::uint8_t* code, std::int64_t row, const std::int64_t* labels) {
  const double *products = products_.data(), *squares = ring_.squares.data();
  double product = rest_product_, square = ring_.rest_square;
  ring_.read(code, kBlock, [&](const Step& step, int entry) {
    product += products[step.table + entry], square += squares[step.table + entry];
  });
  product *= product_unit_;
  const double score = scoring_.sphere ? product / scoring_.sphere->divisor(square)
                                       : product - scoring_.penalty * scoring_.unit * scoring_.unit * square;
  if (!(score >= floor_)) return;
  const Match match = {score, labels ? labels[row] : row, row};
  if (matches_.size() < k_) {
    matches_.push_back(match);
    if (matches_.size() < k_) return;
    std::make_heap(matches_.begin(), matches_.end(), better);
  } else if (better(match, matches_[0])) {
    std::pop_heap(matches_.begin(), matches_.end(), better);
    matches_.back() = match;
    std::push_heap(matches_.begin(), matches_.end(), better);
  }
  floor_ = matches_[0].score;
}

// In the units of `products_` and of the ring's squares. An earlier, smaller `slope` may be kept.
Query::Bound Query::bound(std::optional<double> slope) const {
  const double floor = floor_ / product_unit_;
  if (!scoring_.sphere) return {scoring_.penalty * scoring_.unit * scoring_.unit / product_unit_, floor};
  const Sphere& sphere = *scoring_.sphere;
  return {slope.value_or(floor * sphere.slope), floor * (floor < 0 ? sphere.base + sphere.gap : sphere.base)};
}

const Probe* Query::probe() {
  if (floor_ == kNoFloor) return nullptr;
  if (floor_ == probed_floor_) return &probe_;
  const auto budget = [&] { return -bound(slope_).least - cheapest_ + kRounding * magnitude_; };
  if (probed_floor_ == kNoFloor || budget() < made_budget_ * (scoring_.sphere ? kStaleOnSphere : kStale))
    make_probe();
  probed_floor_ = floor_;
  probe_.limit = static_cast<std::uint16_t>(std::clamp(budget() / cost_unit_ + 1, 0.0, 65535.0));
  return &probe_;
}

// An entry's cost is slope * square - product, less that of the step's cheapest entry.
void Query::make_probe() {
  const Bound wanted = bound(std::nullopt);
  const std::size_t n = ring_.steps.size();
  const auto costs_of = [&](const Step& step, double* __restrict costs) {
    const double *squares = &ring_.squares[step.table], *products = &products_[step.table];
    for (int e = 0; e < kEntries; ++e) costs[e] = wanted.slope * squares[e] - products[e];
    for (int e = kEntries; e < step.entries(); ++e)
      costs[e - kEntries] = std::min(costs[e - kEntries], wanted.slope * squares[e] - products[e]);
  };
  std::vector<double> lows(n), means(ring_.size);
  slope_ = wanted.slope, cheapest_ = slope_ * ring_.rest_square - rest_product_;
  magnitude_ = 1 + std::abs(wanted.least) + std::abs(slope_ * ring_.rest_square) + std::abs(rest_product_);
  double mean = 0;
  for (std::size_t t = 0; t < n; ++t) {
    double low[kEntries], sum[kEntries];
    costs_of(ring_.steps[t], low);
    std::copy_n(low, kEntries, sum);
    for (int half = kEntries / 2; half; half /= 2)
      for (int e = 0; e < half; ++e) low[e] = std::min(low[e], low[e + half]), sum[e] += sum[e + half];
    const double above = std::max(sum[0] / kEntries - low[0], 0.0);
    cheapest_ += lows[t] = low[0];
    means[ring_.steps[t].byte] += above, mean += above;
    magnitude_ += std::abs(low[0]) + std::abs(products_[ring_.steps[t].table]) + kEntries * above;
  }
  made_budget_ = -wanted.least - cheapest_ + kRounding * magnitude_;
  const double budget = std::max(made_budget_, kRounding * magnitude_);
  const double share = std::min(kOfRandom, kOfMatches * budget / std::max(mean, 1.0));
  double widest = 0;
  for (double& range : means) widest = std::max(widest, range = std::min(range * share, 1.02 * budget) / 255);
  cost_unit_ = std::max(widest / kMaxWeight, budget / kMaxLimit);

  costs_.resize(n * kEntries), weights_.resize(2 * ring_.size);
  for (int j = 0; j < ring_.size; ++j) {
    const auto weight = static_cast<std::uint32_t>(std::clamp(means[j] / cost_unit_ + 0.99, 1.0, double{kMaxWeight}));
    weights_[2 * j] = weight * 0x10001, weights_[2 * j + 1] = weight * 0x1000100;
    const double per_cost = 1 / (weight * cost_unit_);
    const Plane& plane = ring_.planes[j];
    for (std::size_t t = plane.first; t < std::size_t(plane.first) + plane.in_high + plane.in_low; ++t) {
      double costs[kEntries];
      std::int32_t levels[kEntries];
      costs_of(ring_.steps[t], costs);
      for (int e = 0; e < kEntries; ++e)
        levels[e] = static_cast<std::int32_t>(std::min((costs[e] - lows[t]) * per_cost, 255.0));
      std::copy_n(levels, kEntries, &costs_[t * kEntries]);
    }
  }
  probe_.costs = costs_.data(), probe_.weights = weights_.data();
}

// Keeps the share of blocks that need a second pass between 1/32 and 1/8. Where even a first pass
// of nearly all planes keeps more, it is tried again only after a while.
void Query::learn(int blocks, int kept) {
  constexpr int kSample = 64, kPatience = 8;
  seen_ += blocks, kept_ += kept;
  if (seen_ < kSample) return;
  const int stride = 1 + first_planes_ / 12;
  if (8 * kept_ > seen_) {
    first_planes_ = std::min(ring_.size, first_planes_ + stride);
    patience_ = kPatience;
  } else if (32 * kept_ < seen_ && patience_-- <= 0) {
    first_planes_ = std::max(1, first_planes_ - stride);
  }
  seen_ = kept_ = 0;
}

}  // namespace trellis
