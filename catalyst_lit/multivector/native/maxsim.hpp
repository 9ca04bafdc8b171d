// Late interaction over the codes of a mixture whose components are the cells of inverted lists.
//
// A search narrows three times: the lists of each query token's best cells give candidates, MaxSim over
// the tokens' centroids gives a shortlist, and MaxSim over their codes gives the results. All products
// are sums of 16-bit integers, so every kernel finds the same.
#pragma once

#include <numeric>

#include "quantizers/trellis/native/mixture_scan.hpp"

namespace trellis {

// The documents of one segment (../documents.py).
struct Documents {
  const std::uint8_t* tokens;  // in blocks of byte planes
  std::span<const std::int64_t> starts, list_starts;
  std::span<const std::uint8_t> lists;
  RowSet rows;
};

constexpr float kLowest = -std::numeric_limits<float>::infinity();
constexpr std::size_t kScoredAtOnce = 256, kRowsAtOnce = 64;  // documents, and tokens of one basis

// Makes a query's tokens the axes of a Projection, which then gives a row's products with all of them.
inline Projection as_axes(const float* tokens, std::size_t n, std::size_t dim, const float* zeros, Aligned<std::uint16_t>& panels) {
  double longest = 1e-54;  // squared
  for (const float* token = tokens; token < tokens + n * dim; token += dim)
    longest = std::max(longest, std::accumulate(token, token + dim, 0.0, [](double sum, double value) { return sum + value * value; }));
  const float top = std::min(32000., std::sqrt(1.5e9 / std::sqrt(dim))), factor = top / std::sqrt(longest);  // no sum overflows
  const std::size_t width = dim + dim % 2;
  panels.assign((n + kAxesPerPanel - 1) / kAxesPerPanel * kAxesPerPanel * width, 0);
  for (std::size_t i = 0; i < n; ++i)
    for (std::size_t j = 0; j < dim; ++j)  // the sum's low bits are the nearest integer
      panels[(i / kAxesPerPanel * width + j / 2 * 2) * kAxesPerPanel + i % kAxesPerPanel * 2 + j % 2] =
          static_cast<std::uint16_t>(std::bit_cast<std::uint32_t>(tokens[i * dim + j] * factor + 0x1.8p23f));
  return {dim, n, zeros, panels.data(), top, 1 / (top * factor)};
}

// Raises each of n best scores to a * x + b * y, where that is more.
[[gnu::noinline]] inline void raise_to(float* __restrict best, std::size_t n, const float* __restrict x, float a, const float* __restrict y, float b) {
  for (std::size_t i = 0; i < n; ++i) {
    const float score = a * x[i] + b * y[i];
    best[i] = best[i] > score ? best[i] : score;
  }
}

inline void keep_best(std::vector<Found>& found, std::size_t count) {
  if (found.size() > count) std::nth_element(found.begin(), found.begin() + count, found.end(), better), found.resize(count);
}

// The search for one query, which is (n, codes.dim).
struct MaxSim {
  const Mixture& codes;
  const Kernel& kernel;
  std::span<const Documents> segments;
  std::span<const float> query;
  std::size_t n = query.size() / codes.dim, n_cells = codes.components.size();
  std::vector<float> products = {}, weights = {};  // by cell and query token; by cell, the factor on a product that ranks by centroids
  Aligned<std::uint16_t> panels = {};

  void score_cells() {
    std::vector<float> padded(n * codes.width);
    for (std::size_t i = 0; i < n; ++i) std::copy_n(&query[i * codes.dim], codes.dim, &padded[i * codes.width]);
    products.resize(n_cells * n);
    kernel.project(as_axes(padded.data(), n, codes.width, codes.zeros.data(), panels), codes.mean(0), n_cells, products.data());
    // Rare tokens decide a ranking, and they lie far from their centroids. So a wide cell counts for more.
    for (const auto& cell : codes.components) weights.push_back(float(std::min(1 + cell.scale * cell.scale / (cell.square + 1e-9), 4.0)));
  }

  Found document(std::size_t segment, std::size_t row, double score = 0) const {
    return {score, segments[segment].rows.label(row), std::int64_t(row), std::int32_t(segment), 0};
  }

  // Calls visit(code, tag) for each of a document's tokens.
  void each_token(const Found& found, auto visit) const {
    const Documents& own = segments[found.segment];
    const std::size_t begin = own.starts[found.row], end = own.starts[found.row + 1];
    if (begin > end || end > std::size_t(own.starts.back())) throw std::invalid_argument("a document lies outside the codes");
    std::uint16_t tags[kBlock];
    for (std::size_t at = begin; at < end; ++at) {
      const std::uint8_t* block = own.tokens + at / kBlock * kBlock * codes.size;
      if (at == begin || at % kBlock == 0) codes.tags(block, tags);
      visit(block + at % kBlock, tags[at % kBlock]);
    }
  }

  // Each query token gives a document the lead of its best probed cell over the first cell that it does not probe.
  std::vector<Found> from_lists(std::size_t probes) const {
    std::vector<std::vector<Found>> cells(n);
    std::vector<float> floors(n, kLowest);
    for (std::size_t c = 0; c < n_cells; ++c)
      for (std::size_t i = 0; i < n; ++i)
        if (const float score = products[c * n + i] * weights[c]; score > floors[i]) {
          keep(cells[i], probes + 1, {score, std::int64_t(c), 0, 0, 0});
          if (cells[i].size() > probes) floors[i] = static_cast<float>(cells[i][0].score);
        }
    for (auto& own : cells) std::sort(own.begin(), own.end(), better);
    std::vector<Found> found;
    for (std::size_t s = 0; s < segments.size(); ++s) {
      const Documents& own = segments[s];
      struct Lead { float sum; std::uint32_t tokens; };  // and how many query tokens have had their turn
      std::vector<Lead> leads(own.starts.size() - 1);
      std::vector<std::size_t> met;
      for (std::uint32_t i = 0; i < n; ++i)
        for (const Found& cell : std::span(cells[i]).first(std::min(probes, cells[i].size()))) {
          const auto lead = static_cast<float>(cell.score - cells[i].back().score);
          const std::size_t end = std::min<std::size_t>(own.list_starts[cell.label + 1], own.lists.size());
          for (std::size_t at = own.list_starts[cell.label], row = 0, shift = 0; at < end; ++at) {
            row += std::size_t(own.lists[at] & 127) << (shift & 63);
            if ((shift = own.lists[at] > 127 ? shift + 7 : 0)) continue;
            if (row >= leads.size()) throw std::invalid_argument("a list leads outside the documents");
            if (!leads[row].tokens) met.push_back(row);
            if (leads[row].tokens <= i) leads[row] = {leads[row].sum + lead, i + 1};
          }
        }
      for (const std::size_t row : met)
        if (own.rows.has(row)) found.push_back(document(s, row, leads[row].sum));
    }
    return found;
  }

  // Probes more cells while they give too few. All documents that may be found are taken if they are few.
  std::vector<Found> candidates(std::size_t probes, std::size_t count) const {
    std::vector<Found> found;
    for (std::size_t s = 0; s < segments.size(); ++s)
      for (std::size_t word = 0, rows = segments[s].starts.size() - 1; word * 64 < rows && found.size() <= count; ++word)
        for (std::uint64_t mask = segments[s].rows.wanted(word) & rows_within(word, 0, rows); mask; mask &= mask - 1)
          if (const std::size_t row = word * 64 + std::countr_zero(mask); segments[s].rows.has(row)) found.push_back(document(s, row));
    if (found.size() > count)
      while ((found = from_lists(probes)).size() < count && probes < n_cells) probes *= 4;
    keep_best(found, count);
    return found;
  }

  void score_by_centroids(Found& found) const {
    std::vector<float> best(n, kLowest);
    const int gain_bits = std::countr_zero(codes.gains.size());
    each_token(found, [&](const std::uint8_t*, std::size_t tag) {
      const float* own = &products[(tag >> gain_bits) * n];
      raise_to(best.data(), n, own, weights[tag >> gain_bits], own, 0);
    });
    found.score = std::accumulate(best.begin(), best.end(), 0.0);
  }

  // The tokens are taken basis by basis, since the query must be turned onto each one's axes.
  void score_by_codes(std::span<Found> found) {
    struct Token { const std::uint8_t* code; std::uint32_t cell; float factor; float* best; };
    std::vector<float> best(found.size() * n, kLowest), local(n * codes.widest), points(kRowsAtOnce * codes.widest + kMaxStepDims), own(kRowsAtOnce * n);
    std::vector<std::vector<Token>> by_basis(codes.bases.size());
    const int gain_bits = std::countr_zero(codes.gains.size());
    for (std::size_t d = 0; d < found.size(); ++d)
      each_token(found[d], [&](const std::uint8_t* code, std::uint32_t tag) {
        const auto& cell = codes.components[tag >> gain_bits];
        by_basis[cell.basis].push_back({code, tag >> gain_bits, cell.scale * codes.gains[tag % codes.gains.size()], &best[d * n]});
      });
    for (std::size_t b = 0; b < by_basis.size(); ++b) {
      if (by_basis[b].empty()) continue;
      const Residuals& ring = codes.rings[codes.bases[b].ring];
      std::ranges::fill(local, 0.f);
      for (std::size_t i = 0; i < n; ++i) codes.project(kernel, b, &query[i * codes.dim], &local[i * ring.width]);
      const Projection axes = as_axes(local.data(), n, ring.width, codes.zeros.data(), panels);
      for (std::size_t first = 0; first < by_basis[b].size(); first += kRowsAtOnce) {
        const auto tokens = std::span(by_basis[b]).subspan(first, std::min(kRowsAtOnce, by_basis[b].size() - first));
        for (std::size_t t = 0; t < tokens.size(); ++t) ring.point(tokens[t].code, 0, &points[t * ring.width]);
        kernel.project(axes, points.data(), tokens.size(), own.data());
        for (std::size_t t = 0; t < tokens.size(); ++t) {
          const auto [code, cell, factor, to] = tokens[t];
          const Products point = products_of(codes.local_mean(cell), &points[t * ring.width], ring.width);
          const double square = codes.components[cell].square + factor * (2 * point.product + factor * point.square);
          const auto scale = static_cast<float>(1 / divisor_of(codes.lengths, std::max(square, 0.0)));
          raise_to(to, n, &products[cell * n], scale, &own[t * n], scale * factor);
        }
      }
    }
    for (std::size_t d = 0; d < found.size(); ++d) found[d].score = std::accumulate(&best[d * n], &best[d * n] + n, 0.0);
  }

  // Returns the best k, best first. It throws std::invalid_argument if a list leads outside its segment.
  std::vector<Found> search(std::size_t probes, std::size_t n_candidates, std::size_t shortlist, std::size_t k, Workers& workers) {
    score_cells();
    std::vector<Found> found = candidates(std::min(probes, n_cells), n_candidates);
    for (std::size_t d = 0; found.size() > shortlist && d < found.size() && !workers.stopped(); ++d) score_by_centroids(found[d]);
    keep_best(found, shortlist);
    for (std::size_t first = 0; first < found.size() && !workers.stopped(); first += kScoredAtOnce)
      score_by_codes(std::span(found).subspan(first, std::min(kScoredAtOnce, found.size() - first)));
    keep_best(found, k);
    std::sort(found.begin(), found.end(), better);
    return found;
  }
};

}  // namespace trellis
