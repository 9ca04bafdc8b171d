#include "engine.hpp"

#include <bit>
#include <limits>

#include "native/smallest.hpp"
#include "quantizers/trellis/native/kernels.hpp"

namespace catalyst {
namespace {

constexpr float kMaxMagnitude = 1e15f, kNoDistance = std::numeric_limits<float>::max();
constexpr std::size_t kEntriesAtOnce = 1 << 20;  // of the queries' shortlists, cells and rows
constexpr std::size_t kLeastAtOnce = 1024;       // queries; a flat scan shares its work among them
constexpr std::size_t kLeastDecoded = 8, kDecodedTogether = 4;  // as in ranking.py

void require_usable(const float* values, std::size_t n) {
  std::int32_t top = 0;  // magnitudes of floats order as their bits do, with NaN last
  for (std::size_t i = 0; i < n; ++i) top = std::max(top, std::bit_cast<std::int32_t>(values[i]) & 0x7fffffff);
  if (top > std::bit_cast<std::int32_t>(kMaxMagnitude)) throw std::invalid_argument("a value is not finite, or too large");
}

// |a - b|², or |a|² without `b`.
double squared(const float* a, const float* b, std::size_t n) {
  double sums[4] = {};
  for (std::size_t i = 0; i < n; i += 4)
    for (std::size_t l = 0; l < 4; ++l) {
      const double value = i + l >= n ? 0 : b ? a[i + l] - b[i + l] : a[i + l];
      sums[l] += value * value;
    }
  return sums[0] + sums[1] + sums[2] + sums[3];
}

void to_unit(float* row, std::size_t n) {
  const auto length = static_cast<float>(std::max(std::sqrt(squared(row, nullptr, n)), 1e-37));
  for (std::size_t i = 0; i < n; ++i) row[i] /= length;
}

struct Ranked {
  float distance;
  const Found* found;

  bool operator<(const Ranked& other) const {
    return distance < other.distance || (distance == other.distance && found->label < other.found->label);
  }
};

// Some consecutive queries of a request.
class Batch {
 public:
  Batch(const Engine& engine, const Request& request, std::size_t first, std::size_t n)
      : engine_(engine), request_(request), scanner_(*engine.scanner), first_(first), n_(n),
        din_(engine.catalyzer->din()), dout_(scanner_.dim), standard_(n * din_), outputs_(n * dout_) {
    if (request.probed) return;
    if (request.router && (scanner_.own_cells || request.reach.cells < request.router->n_cells())) cells_.resize(n);
  }

  void run(Workers& workers) {
    workers.run_parts(n_, kBatch, [&](std::size_t first, std::size_t last) { prepare(first, last - first); });
    const auto* cells = request_.probed ? request_.probed + first_ : cells_.empty() ? nullptr : cells_.data();
    const Scan scan = {request_.segments, outputs_.data(), n_, cells, request_.reach, request_.n_candidates, request_.rescored, request_.isa};
    if (request_.routed) {
      for (std::size_t q = 0; q < n_; ++q) request_.routed[first_ + q] = cells ? cells[q] : scanner_.route(scan, q);
      return;
    }
    const Shortlists lists = scanner_.scan(scan, workers);
    workers.run_parts(n_, request_.decode ? 1 : 1024, [&](std::size_t first, std::size_t last) {
      for (std::size_t q = first; q < last; ++q) finish(q, lists[q]);
    });
  }

 private:
  const float* query(std::size_t q) const { return request_.queries + (first_ + q) * engine_.dim(); }

  void prepare(std::size_t first, std::size_t n) {
    const Router* router = cells_.empty() ? nullptr : request_.router;
    float *rows = &standard_[first * din_], *outputs = &outputs_[first * dout_];
    require_usable(query(first), n * engine_.dim());
    for (std::size_t r = 0; r < n; ++r) {
      std::copy_n(query(first + r), engine_.dim(), rows + r * din_);
      if (engine_.metric != Metric::l2) to_unit(rows + r * din_, engine_.dim());
    }
    if (router && router->of_inputs) route(*router, rows, first, n);
    engine_.catalyzer->run(request_.isa, rows, n, outputs);
    if (engine_.catalyzer->integers) require_usable(rows, n * din_);
    for (std::size_t r = 0; r < n && !engine_.linear; ++r) to_unit(outputs + r * dout_, dout_);
    require_usable(outputs, n * dout_);
    if (router && !router->of_inputs) route(*router, outputs, first, n);
  }

  void route(const Router& router, const float* rows, std::size_t first, std::size_t n) {
    const std::size_t din = router.din(), n_cells = router.n_cells();
    std::vector<float> inputs(rows, rows + n * din);
    for (std::size_t r = 0; r < n && router.unit; ++r) to_unit(&inputs[r * din], din);
    const Reach reach = request_.reach;
    const auto choose = [&](std::size_t r, auto best) {
      // Few queries go on to the usual rows, so no cells are sorted for those at first.
      probe(request_.segments, n_cells, {reach.cells, reach.rows}, cells_[first + r], best,
            [&](std::size_t probed) { return std::max(reach.rows, probed > reach.cells ? reach.usual_rows : 0); });
    };
    if (router.groups) {
      thread_local trellis::GroupSearch search;
      for (std::size_t r = 0; r < n; ++r) {
        search.start(*router.groups, request_.isa, &inputs[r * din], reach.cells);
        choose(r, [&](std::size_t count, std::int32_t* places) { search.best(count, places); });
      }
      return;
    }
    std::vector<float> values(n * n_cells);
    router.network->run(request_.isa, inputs.data(), n, values.data());
    std::vector<std::int32_t> keys(n_cells);
    Smallest smallest;
    for (std::size_t r = 0; r < n; ++r) {
      for (std::size_t c = 0; c < n_cells; ++c) keys[c] = ordered(values[r * n_cells + c]);
      choose(r, [&](std::size_t count, std::int32_t* places) { smallest(keys.data(), n_cells, count, places); });
    }
  }

  // A distance is first - second * score, as in `Trellis.scan` and `Pca.scan`.
  std::pair<double, double> line(std::size_t q) const {
    if (!engine_.linear) return {squared(&outputs_[q * dout_], nullptr, dout_) + scanner_.one_length, 2};
    const Network& own = *engine_.catalyzer;
    const double unit = own.scale * own.scale;
    if (engine_.metric == Metric::l2) return {squared(query(q), own.mean.data(), din_) + unit * scanner_.one_length, 2 * unit};
    if (engine_.metric == Metric::cosine) return {1, 1};
    return {0, std::sqrt(squared(query(q), nullptr, engine_.dim())) * (unit * engine_.max_norm)};
  }

  void finish(std::size_t q, const std::vector<Found>& list) {
    const auto [offset, slope] = line(q);
    std::vector<Ranked> ranked;
    ranked.reserve(list.size());
    for (const Found& found : list) {
      const double distance = offset - slope * found.score;
      ranked.push_back({static_cast<float>(scanner_.products ? distance : std::max(distance, 0.0)), &found});
    }
    if (request_.decode) rerank(&standard_[q * din_], ranked);
    for (std::size_t i = 0, at = (first_ + q) * request_.k; i < request_.k; ++i, ++at) {
      const Found* found = i < ranked.size() ? ranked[i].found : nullptr;
      request_.distances[at] = found ? ranked[i].distance : kNoDistance;
      request_.labels[at] = found ? found->label : -1;
      if (request_.scores) request_.scores[at] = !found ? 0 : scanner_.two_stages ? -double(found->first_key) : found->score;
      if (!request_.places) continue;
      request_.places[at] = found ? found->row : -1;
      for (int p = 0; found && p < found->segment; ++p) request_.places[at] += request_.segments[p].count;
    }
  }

  // Blends in the decoder's distances and sorts. `ranking.decoded_counts` explains where it stops.
  void rerank(const float* target, std::vector<Ranked>& ranked) const {
    const Network& decoder = *engine_.decoder;
    const float weight = engine_.decoder_weight;
    const std::size_t k = request_.k, least = (std::max(k, kLeastDecoded) + kDecodedTogether - 1) / kDecodedTogether * kDecodedTogether;
    const std::size_t sure = request_.early_stop ? std::min(least, ranked.size()) : ranked.size();
    std::vector<float> points(kBatch * dout_), decoded(kBatch * din_);
    float ratio = std::numeric_limits<float>::infinity();
    std::size_t done = 0;
    while (done < ranked.size()) {
      if (done >= sure) {
        std::nth_element(ranked.begin(), ranked.begin() + (k - 1), ranked.begin() + done);
        const float margin = std::pow(request_.early_stop, float{kLeastDecoded} / done);
        if (ranked[done].distance * ratio * margin > ranked[k - 1].distance) break;
      }
      const std::size_t n = done < sure ? std::min<std::size_t>(kBatch, sure - done) : std::min(kDecodedTogether, ranked.size() - done);
      for (std::size_t r = 0; r < n; ++r) {
        const Found& found = *ranked[done + r].found;
        scanner_.decode(request_.segments[found.segment], found, &points[r * dout_]);
      }
      decoder.run(request_.isa, points.data(), n, decoded.data());
      for (std::size_t r = 0; r < n; ++r) {
        float& distance = ranked[done++].distance;
        const auto mean_square = static_cast<float>(std::min(1e38, squared(&decoded[r * din_], target, din_) / din_));
        const float blended = std::pow(distance, 1 - weight) * std::pow(mean_square, weight);
        ratio = std::min(ratio, blended / std::max(distance, 1e-30f)), distance = blended;
      }
    }
    ranked.resize(done);
    std::sort(ranked.begin(), ranked.end());
  }

  const Engine& engine_;
  const Request& request_;
  const Scanner& scanner_;
  const std::size_t first_, n_, din_, dout_;
  std::vector<float> standard_, outputs_;  // the catalyzer's inputs and outputs
  std::vector<std::vector<std::int32_t>> cells_;  // by query; empty if the scan needs none
};

}  // namespace

void Network::run(Isa isa, float* rows, std::size_t n, float* outputs) const {
  const std::size_t dim = din();
  if (projected) {
    const auto& [panels, top, unit, bias] = *projected;
    trellis::kernel_for(isa).project({dim, dout, mean.data(), panels.data(), top, unit}, rows, n, outputs);
    for (std::size_t r = 0; r < n; ++r)
      for (std::size_t j = 0; j < dout; ++j) outputs[r * dout + j] += bias[j];
    return;
  }
  const auto unit = static_cast<float>(scale);
  for (std::size_t r = 0; r < n; ++r)
    for (std::size_t j = 0; j < dim; ++j) rows[r * dim + j] = (rows[r * dim + j] - mean[j]) / unit;
  if (!integers) return floats.run(isa, rows, n, outputs);
  run_decoder(isa, *integers, {nullptr, rows, 0, nullptr, 1, 0, n, nullptr, nullptr, outputs});
}

void Engine::search(const Request& request, Workers& workers) const {
  const std::size_t each = request.n_candidates + (request.router ? request.reach.cells : 0) + catalyzer->din();
  const std::size_t at_once = std::max(kLeastAtOnce, kEntriesAtOnce / each);
  for (std::size_t first = 0; first < request.n_queries; first += at_once)
    Batch(*this, request, first, std::min(at_once, request.n_queries - first)).run(workers);
}

}  // namespace catalyst
