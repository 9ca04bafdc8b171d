#include "mixture_scan.hpp"

#include <numeric>
#include <tuple>

namespace trellis {
namespace {

constexpr std::size_t kBytesSorted = 1 << 24;  // at once: of the rows' codes and numbers

void require(bool holds) {
  if (!holds) throw std::invalid_argument("the parts of the mixture do not fit each other");
}

// One bit of each of a plane's bytes.
std::uint64_t bits_of(const std::uint8_t* plane, int bit) {
  std::uint64_t mask = 0, eight;
  for (int at = 0; at < kBlock; at += 8) {
    std::memcpy(&eight, plane + at, sizeof eight);
    mask |= (eight >> bit & 0x0101010101010101) * 0x0102040810204080 >> 56 << at;
  }
  return mask;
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

MixtureScan::MixtureScan(const Mixture& codes, Isa isa, double penalty)
    : TableScan(codes.rings[0], codes.lengths, codes.width, isa, penalty), codes_(codes), places_(codes.bases.size(), -1),
      pulls_(codes.widest), point_(codes.widest + kMaxStepDims) {}

std::size_t MixtureScan::cache_words(const Mixture& codes, std::size_t count) {
  return (count + kBlock - 1) / kBlock * kBlock * codes.size / sizeof(std::uint32_t) + codes.n_tags + 1 + count;
}

void MixtureScan::start_query(const float* query, std::size_t k) {
  start(query, codes_.dim, k);
  for (const std::int32_t basis : projected_) places_[basis] = -1;
  projected_.clear(), locals_.clear();
}

std::vector<Found> MixtureScan::in_lists(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments,
                                         std::size_t k) {
  start_query(query, k);
  found_.clear();
  const std::vector<Run> runs = runs_of(cells, segments);
  for (std::size_t r = 0; r < runs.size(); ++r) {
    const Run& run = runs[r];
    const Segment& segment = segments[segment_ = run.segment];
    if (r + 1 < runs.size()) {
      fetch_bytes(codes_.mean(runs[r + 1].cell), codes_.width * sizeof(float));
      fetch_codes(segments[runs[r + 1].segment], runs[r + 1], codes_.size);
    }
    rows_ = &segment.rows;
    if (enter(run.cell, products_of(query_.data(), codes_.mean(run.cell), codes_.width).product))
      scan_component(segment.codes, segment.rows, run.begin, run.end);
  }
  std::sort(found_.begin(), found_.end(), better);
  return found_;
}

void MixtureScan::in_runs(const float* queries, std::span<std::vector<Found>> found, std::span<const Run> runs,
                          std::span<const Segment> segments, std::size_t k, Workers& workers) {
  const std::size_t most = kBytesSorted / (codes_.size + sizeof sorted_rows_[0]);
  for (segment_ = 0; std::size_t(segment_) < segments.size(); ++segment_) {
    const Segment& segment = segments[segment_];
    std::vector<Run> held;
    std::size_t count = 0;
    const auto scan_all = [&](const Sorted& sorted) {
      sorted_ = sorted, rows_ = &segment.rows;
      for (std::size_t q = 0; q < found.size() && !workers.stopped(); ++q) {
        start_query(queries + q * codes_.dim, k);
        found_.swap(found[q]), scan_sorted(segment), found_.swap(found[q]);
      }
      held.clear(), count = 0;
    };
    const auto is_whole = [&](const Run& run) { return run.segment == segment_ && run.end - run.begin == segment.count; };
    if (segment.decoded && !segment.rows.allowed && std::ranges::any_of(runs, is_whole)) {
      const std::uint32_t* rows = segment.decoded + cache_words(codes_, segment.count) - segment.count;
      gathered_.assign(codes_.components.size(), true);
      scan_all({reinterpret_cast<const std::uint8_t*>(segment.decoded), rows - codes_.n_tags - 1, {nullptr, reinterpret_cast<const std::int32_t*>(rows)}});
      continue;
    }
    for (Run run : runs)
      for (const std::size_t end = run.end; run.segment == segment_ && run.begin < end && !workers.stopped(); run.begin = run.end) {
        run.end = std::min(end, run.begin + most - count);
        held.push_back(run);
        if ((count += run.end - run.begin) == most) scan_all(sort_rows(segment, held));
      }
    if (count) scan_all(sort_rows(segment, held));
  }
  for (std::vector<Found>& own : found) std::sort(own.begin(), own.end(), better);
}

// A counting sort of the rows that may be found.
MixtureScan::Sorted MixtureScan::sort_rows(const Segment& segment, std::span<const Run> runs) {
  const auto each_row = [&](auto visit) {
    for (const Run& run : runs)
      for (std::size_t b = run.begin / kBlock; b * kBlock < run.end; ++b) {
        std::uint16_t tags[kBlock];
        codes_.tags(segment.codes + b * kBlock * codes_.size, tags);
        for (std::uint64_t mask = segment.rows.wanted(b) & rows_within(b, run.begin, run.end); mask; mask &= mask - 1)
          visit(tags[std::countr_zero(mask)], b * kBlock + std::countr_zero(mask));
      }
  };
  starts_.assign(codes_.n_tags + 2, 0);
  each_row([&](std::size_t tag, std::size_t) { ++starts_[tag + 2]; });
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  sorted_rows_.resize(starts_.back());
  each_row([&](std::size_t tag, std::size_t row) { sorted_rows_[starts_[tag + 1]++] = row; });
  sorted_codes_.resize((sorted_rows_.size() + kBlock - 1) / kBlock * kBlock * codes_.size);
  gathered_.assign(codes_.components.size(), false);
  return {sorted_codes_.data(), starts_.data(), {sorted_rows_.data()}};
}

void MixtureScan::scan_sorted(const Segment& segment) {
  const std::size_t n_gains = codes_.gains.size(), size = codes_.size;
  std::vector<std::tuple<double, std::size_t, double>> order;  // by the distance of their means
  for (std::size_t c = 0; c < codes_.components.size(); ++c)
    if (sorted_.starts[c * n_gains] < sorted_.starts[(c + 1) * n_gains]) {
      const auto [product, square] = products_of(query_.data(), codes_.mean(c), codes_.width);
      order.emplace_back(penalty_ * square - product, c, product);
    }
  std::sort(order.begin(), order.end());
  for (const auto& [distance, c, product] : order) {
    if (!enter(c, product)) continue;
    const std::size_t begin = sorted_.starts[c * n_gains], end = sorted_.starts[(c + 1) * n_gains];
    for (std::size_t at = begin; at < end && !gathered_[c]; ++at) {
      const std::uint8_t* from = segment.codes + sorted_rows_[at] / kBlock * kBlock * size + sorted_rows_[at] % kBlock;
      std::uint8_t* to = &sorted_codes_[at / kBlock * kBlock * size + at % kBlock];
      for (std::size_t j = 0; j < size; ++j) to[j * kBlock] = from[j * kBlock];
    }
    gathered_[c] = true;
    scan_component(sorted_.codes, {}, begin, end);
  }
}

// Turns to a component. It returns false if not even the best point on its axes could be a match.
bool MixtureScan::enter(std::size_t component, double product) {
  const auto& [basis, scale, square] = codes_.components[component];
  if (places_[basis] < 0) {
    places_[basis] = static_cast<std::int32_t>(projected_.size());
    projected_.push_back(static_cast<std::int32_t>(basis));
    locals_.resize(locals_.size() + codes_.widest);
    codes_.project(kernel_, basis, query_.data(), &locals_[places_[basis] * codes_.widest]);
  }
  const Residuals& ring = codes_.ring_of(component);
  const float* local_mean = codes_.local_mean(component);
  cell_ = static_cast<std::int32_t>(component), local_ = &locals_[places_[basis] * codes_.widest], mean_ = {product, square};
  slope_ = slope_for(mean_);
  rounding_ = rounding_for(std::sqrt(square) + ring.reach * scale * std::ranges::max(codes_.gains));
  const auto twice = static_cast<float>(2 * slope_);
  for (std::size_t j = 0; j < ring.width; ++j) pulls_[j] = local_[j] - twice * local_mean[j];
  const double pull = products_of(pulls_.data(), pulls_.data(), ring.width).square;
  if (slope_ && slope_ * square - product - pull / (4 * slope_) - rounding_ > ceiling()) return false;
  costs_.use(ring);
  return true;
}

void MixtureScan::scan_component(const std::uint8_t* codes, const RowSet& wanted, std::size_t begin, std::size_t end) {
  const std::size_t n_gains = codes_.gains.size(), block_bytes = codes_.size * kBlock;
  const std::size_t low_byte = std::min(codes_.ring_size, codes_.size - 1) * kBlock;  // of the tag
  for (first_row_ = begin / kBlock * kBlock; first_row_ < end; first_row_ += kTile * kBlock) {
    tile_ = codes + first_row_ * codes_.size;
    std::uint64_t by_gain[kMaxGains][kTile];
    int n = 0;
    for (std::size_t b = first_row_ / kBlock; n < kTile && b * kBlock < end; ++b, ++n) {
      const std::uint64_t all = wanted.wanted(b) & rows_within(b, begin, end);
      const std::uint8_t* plane = tile_ + n * block_bytes + low_byte;
      const std::uint64_t low = n_gains > 1 ? bits_of(plane, 0) : 0, high = n_gains > 2 ? bits_of(plane, 1) : 0;
      for (std::size_t g = 0; g < kMaxGains; ++g) by_gain[g][n] = all & (g & 1 ? low : ~low) & (g & 2 ? high : ~high);
    }
    for (std::size_t g = 0; g < n_gains; ++g) {
      factor_ = codes_.components[cell_].scale * codes_.gains[g];
      aimed_ = filled_ = false;
      scan_tile(tile_, block_bytes, by_gain[g], n);
    }
  }
}

// With t the ring's point, a code costs that of the mean, plus slope * factor² * |t|² - factor * pulls · t.
void MixtureScan::aim() {
  for (std::size_t j = 0; j < costs_.codes->width; ++j) point_[j] = factor_ * pulls_[j];
  cheapest_ = slope_ * mean_.square - mean_.product + costs_.aim(isa_, point_.data(), 0, static_cast<float>(slope_ * factor_ * factor_));
  if (!costs_.unit) costs_.choose_scales(rounding_);
}

void MixtureScan::offer(std::size_t place) {
  const Residuals& ring = *costs_.codes;
  ring.point(tile_ + place / kBlock * kBlock * codes_.size + place % kBlock, 0, point_.data());
  const Products with_query = products_of(local_, point_.data(), ring.width);
  const double with_mean = products_of(codes_.local_mean(cell_), point_.data(), ring.width).product, factor = factor_;
  const Products point = {mean_.product + factor * with_query.product,
                          std::max(0.0, mean_.square + factor * (2 * with_mean + factor * with_query.square))};
  keep_if_good(point, *rows_, codes_.listed ? first_row_ + place : sorted_.rows.label(first_row_ + place));
}

}  // namespace trellis
