#include "query.hpp"

namespace trellis {
namespace {

constexpr double kNoFloor = -std::numeric_limits<double>::infinity();
constexpr double kRounding = 1e-11;  // of the terms of a bound; far above what doubles lose in it
constexpr int kMaxWeight = 127, kMaxLimit = 60'000;
// A plane's byte holds this many times its mean cost for random codes, or for matches, whichever is
// less. More would round too coarsely; less would cap the costs that drop a block early.
constexpr double kOfRandom = 1.75, kOfMatches = 6;
// A probe is made again once its budget has fallen by this share of itself. On a sphere its slope
// must follow the floor, so there a share of what rounding takes off a code's cost is enough.
constexpr double kStale = 0.2, kStaleOnSphere = 0.25;

}  // namespace

Query::Query(const Ring& ring, const Scoring& scoring, const float* values, double floor, std::size_t k)
    : ring_(ring), scoring_(scoring), levels_(ring.coded), k_(k), floor_(floor),
      probed_floor_(kNoFloor), first_planes_(ring.size) {
  std::int32_t top = 0;  // magnitudes of floats order as their bits do
  for (int j = 0; j < ring.dim; ++j) top = std::max(top, std::bit_cast<std::int32_t>(values[j]) & 0x7fffffff);
  if (top >= 0x7f800000) throw std::invalid_argument("a query holds NaN or an infinite value");
  int exponent;
  std::frexp(std::bit_cast<float>(top), &exponent);
  const double scale = std::ldexp(double{kMaxQuery}, -exponent);
  const auto level = [&](int j) { return (values[j] * scale + 0x1.8p52) - 0x1.8p52; };  // ties to even
  product_unit_ = (scoring.sphere ? 1 : scoring.unit) / scale;
  for (int j = 0; j < ring.coded; ++j) levels_[j] = level(j);
  for (int j = ring.coded; j < ring.dim; ++j) rest_product_ += level(j) * ring.points[j * kMaxEntries];
}

void Query::offer(const std::uint8_t* code, std::int64_t row, const RowSet& rows) {
  const double* levels = levels_.data();
  const float* points = ring_.points.data();
  double product = rest_product_, square = ring_.rest_square;
  ring_.read(code, kBlock, [&](const Step& step, int entry) {
    int j = step.first;
    do {
      const double value = points[j * kMaxEntries + entry];
      product += levels[j] * value, square += value * value;
    } while (++j < step.first + step.dims);
  });
  product *= product_unit_;
  const double score = scoring_.sphere ? product / scoring_.sphere->divisor(square)
                                       : product - scoring_.penalty * scoring_.unit * scoring_.unit * square;
  if (!(score >= floor_) || !rows.has(row)) return;
  keep(matches_, k_, Match{score, rows.label(row), row});
  if (matches_.size() == k_) floor_ = matches_[0].score;
}

// In the whole numbers of `levels_` and of the ring's points. An earlier, smaller `slope` may be kept.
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
  if (probed_floor_ == kNoFloor || budget() < stale_budget_) make_probe();
  probed_floor_ = floor_;
  probe_.limit = static_cast<std::uint16_t>(std::clamp(budget() / cost_unit_ + 1, 0.0, 65535.0));
  return &probe_;
}

// An entry's cost is slope * square - product, less that of the step's cheapest entry.
void Query::make_probe() {
  const Bound wanted = bound(std::nullopt);
  const std::size_t n = ring_.steps.size();
  std::vector<double> all_costs(n * kEntries);
  for (std::size_t t = 0; t < n; ++t) {
    const Step& step = ring_.steps[t];
    double* __restrict costs = &all_costs[t * kEntries];
    for (int first = 0; first < step.entries(); first += kEntries) {
      double own[kEntries];
      for (int e = 0; e < kEntries; ++e) own[e] = wanted.slope * ring_.squares[step.table + first + e];
      for (int j = step.first; j < step.first + step.dims; ++j)
        for (int e = 0; e < kEntries; ++e) own[e] -= levels_[j] * ring_.points[j * kMaxEntries + first + e];
      for (int e = 0; e < kEntries; ++e) costs[e] = first ? std::min(costs[e], own[e]) : own[e];
    }
  }
  std::vector<double> lows(n), means(ring_.size);
  slope_ = wanted.slope, cheapest_ = slope_ * ring_.rest_square - rest_product_;
  magnitude_ = 1 + std::abs(wanted.least) + std::abs(slope_ * ring_.rest_square) + std::abs(rest_product_);
  double mean = 0;
  for (std::size_t t = 0; t < n; ++t) {
    double low[kEntries], sum[kEntries];
    std::copy_n(&all_costs[t * kEntries], kEntries, low);
    std::copy_n(low, kEntries, sum);
    for (int half = kEntries / 2; half; half /= 2)
      for (int e = 0; e < half; ++e) low[e] = std::min(low[e], low[e + half]), sum[e] += sum[e + half];
    const double above = std::max(sum[0] / kEntries - low[0], 0.0);
    cheapest_ += lows[t] = low[0];
    means[ring_.steps[t].byte] += above, mean += above;
    magnitude_ += std::abs(low[0]) + std::abs(slope_ * ring_.squares[ring_.steps[t].table]) + kEntries * above;
  }
  const double budget = std::max(-wanted.least - cheapest_, 0.0) + kRounding * magnitude_;
  const double share = std::min(kOfRandom, kOfMatches * budget / std::max(mean, 1.0));
  double widest = 0;
  for (double& range : means) widest = std::max(widest, range = std::min(range * share, 1.02 * budget) / 255);
  cost_unit_ = std::max(widest / kMaxWeight, budget / kMaxLimit);

  costs_.resize(n * kEntries), weights_.resize(2 * ring_.size);
  double rounded_off = 0;
  for (int j = 0; j < ring_.size; ++j) {
    const auto weight = static_cast<std::uint32_t>(std::clamp(means[j] / cost_unit_ + 0.99, 1.0, double{kMaxWeight}));
    weights_[2 * j] = weight * 0x10001, weights_[2 * j + 1] = weight * 0x1000100;
    const double per_cost = 1 / (weight * cost_unit_);
    const Plane& plane = ring_.planes[j];
    rounded_off += (plane.in_high + plane.in_low) * 0.5 / per_cost;
    for (std::size_t t = plane.first; t < std::size_t(plane.first) + plane.in_high + plane.in_low; ++t) {
      const double* costs = &all_costs[t * kEntries];
      std::int32_t levels[kEntries];
      for (int e = 0; e < kEntries; ++e)
        levels[e] = static_cast<std::int32_t>(std::min((costs[e] - lows[t]) * per_cost, 255.0));
      std::copy_n(levels, kEntries, &costs_[t * kEntries]);
    }
  }
  stale_budget_ = budget - (scoring_.sphere ? kStaleOnSphere * rounded_off : kStale * budget);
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
