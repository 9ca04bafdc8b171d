#include "scanner.hpp"

#include <tuple>

#include "quantizers/lattice/native/fixed_point.hpp"
#include "quantizers/lattice/native/scan.hpp"
#include "quantizers/staged/native/search.hpp"
#include "quantizers/trellis/native/cell_scan.hpp"
#include "quantizers/trellis/native/head_scan.hpp"
#include "quantizers/trellis/native/mixture_scan.hpp"
#include "quantizers/trellis/native/scan.hpp"

namespace catalyst {
namespace {

// Calls scan_segment(segment, floors, spans, n_spans) for each segment, and merges. The earlier segments set the floors.
template <typename Score, typename ScanSegment>
Shortlists over_parts(const Scan& scan, Score no_floor, ScanSegment scan_segment) {
  Shortlists lists(scan.n_queries);
  std::vector<Score> floors(scan.n_queries, no_floor);
  std::size_t n_spans = 0;  // for each query; those that it has no cell for stay empty
  for (std::size_t q = 0; scan.cells && q < scan.n_queries; ++q) n_spans = std::max(n_spans, scan.cells[q].size());
  std::vector<std::int64_t> spans(2 * scan.n_queries * n_spans);
  for (std::size_t p = 0; p < scan.segments.size(); ++p) {
    const Segment& segment = scan.segments[p];
    bool any = !scan.cells;
    for (std::size_t q = 0; scan.cells && q < scan.n_queries; ++q)
      for (std::size_t c = 0, at = 2 * q * n_spans; c < scan.cells[q].size(); ++c, at += 2) {
        std::tie(spans[at], spans[at + 1]) = rows_of(segment, scan.cells[q][c]);
        any |= spans[at] != spans[at + 1];
      }
    if (!any) continue;
    const auto matches = scan_segment(segment, floors.data(), scan.cells ? spans.data() : nullptr, n_spans);
    for (std::size_t q = 0; q < scan.n_queries; ++q) {
      std::vector<Found>& list = lists[q];
      const std::size_t earlier = list.size();
      list.reserve(earlier + matches[q].size());
      for (const auto& match : matches[q]) list.push_back({double(match.score), match.label, match.row, std::int32_t(p), 0});
      std::inplace_merge(list.begin(), list.begin() + earlier, list.end(), better);
      if (list.size() < scan.k) continue;
      list.resize(scan.k);
      floors[q] = static_cast<Score>(list.back().score);
    }
  }
  return lists;
}

// The rows that query q looks at: those of its cells, or else all.
std::vector<trellis::Run> runs_for(const Scan& scan, std::size_t q) {
  if (scan.cells) return trellis::runs_of(scan.cells[q], scan.segments);
  std::vector<trellis::Run> all;
  for (std::size_t p = 0; p < scan.segments.size(); ++p) all.push_back({0, std::int32_t(p), 0, scan.segments[p].count});
  return all;
}

class LatticeScanner : public Scanner {
 public:
  explicit LatticeScanner(const lattice::Codec& codec) : codec_(codec), radius_(std::sqrt(codec.r2())) {
    dim = codec.dim(), one_length = true;
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    const lattice::Kernel& kernel = lattice::kernel_named(name_of(scan.isa));
    constexpr auto kNoFloor = std::numeric_limits<std::int64_t>::min();
    Shortlists lists = over_parts(scan, kNoFloor, [&](const Segment& segment, auto floors, auto spans, auto n_spans) {
      return lattice::scan(codec_, kernel, {segment.codes, segment.count, segment.decoded, segment.rows, scan.queries, scan.n_queries,
                                            floors, spans, n_spans, scan.k}, workers);
    });
    for (std::size_t q = 0; q < scan.n_queries; ++q) {
      const double largest = lattice::largest_magnitude(scan.queries + q * dim, codec_.dim());
      const double unit = 1 / (lattice::fixed_point_scale(largest) * radius_);
      for (Found& found : lists[q]) found.score *= unit;
    }
    return lists;
  }

  void decode(const Segment& segment, const Found& found, float* point) const override {
    lattice::Codec::Scratch scratch = codec_.scratch();
    std::vector<std::uint32_t> block(codec_.block_words());
    codec_.decode(segment.codes + found.row * codec_.code_size(), 1, block.data(), scratch);
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(block.data());
    for (std::size_t j = 0; j < dim; ++j)
      point[j] = (bytes[j / 4 * 4 * lattice::kBlock + j % 4] - lattice::kBias) / static_cast<float>(radius_);
  }

  bool fits(const Segment& segment) const override { return segment.size == segment.count * codec_.code_size(); }
  std::size_t cache_words(std::size_t count) const override {
    return (count + lattice::kBlock - 1) / lattice::kBlock * codec_.block_words();
  }

 private:
  const lattice::Codec& codec_;
  const double radius_;
};

class PlanesScanner : public Scanner {
 public:
  PlanesScanner(std::size_t values, std::size_t code_size, bool scaled, bool only_products)
      : size_(code_size), penalty_(only_products ? 0 : 0.5) {
    dim = values, one_length = scaled, products = only_products;
  }

  bool fits(const Segment& segment) const override { return segment.size == (segment.count + kBlock - 1) / kBlock * kBlock * size_; }

 protected:
  static constexpr std::size_t kBlock = trellis::kBlock;

  const std::uint8_t* code_of(const Segment& segment, const Found& found) const {
    return segment.codes + found.row / kBlock * kBlock * size_ + found.row % kBlock;
  }

  const std::size_t size_;
  const double penalty_;
};

class TrellisScanner : public PlanesScanner {
 public:
  TrellisScanner(const trellis::Ring& ring, double unit, Lengths lengths, bool products)
      : PlanesScanner(ring.dim, ring.size, lengths.has_value(), products), ring_(ring), scoring_{std::nullopt, unit, penalty_} {
    if (lengths) scoring_.sphere.emplace(lengths->first, lengths->second);
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    const trellis::Kernel& kernel = trellis::kernel_for(scan.isa);
    return over_parts(scan, -std::numeric_limits<double>::infinity(), [&](const Segment& segment, auto floors, auto spans, auto n_spans) {
      return trellis::scan(ring_, kernel, {segment.codes, segment.count, segment.rows, scan.queries, scan.n_queries, scoring_, floors,
                                           spans, n_spans, scan.k}, workers);
    });
  }

  void decode(const Segment& segment, const Found& found, float* point) const override {
    ring_.decode(code_of(segment, found), kBlock, scoring_.sphere ? &*scoring_.sphere : nullptr, scoring_.unit, point);
  }

 private:
  const trellis::Ring& ring_;
  trellis::Scoring scoring_;
};

class ResidualScanner : public PlanesScanner {
 public:
  ResidualScanner(const trellis::Ring& ring, double unit, const float* centroids, std::size_t n_cells, Lengths lengths, bool products)
      : PlanesScanner(ring.dim, ring.size, lengths.has_value(), products), codes_(ring, unit, centroids, n_cells, lengths) {
    own_cells = n_cells;
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    Shortlists lists(scan.n_queries);
    workers.run_parts(scan.n_queries, kQueriesPerTask, [&](std::size_t first, std::size_t last) {
      trellis::CellScan cells(codes_, scan.isa, penalty_);
      for (std::size_t q = first; q < last && !workers.stopped(); ++q)
        lists[q] = cells.run(scan.queries + q * dim, scan.cells[q], scan.segments, scan.k);
    });
    return lists;
  }

  void decode(const Segment& segment, const Found& found, float* point) const override {
    float values[trellis::kMaxDim + trellis::kMaxStepDims];
    codes_.point(code_of(segment, found), found.cell, values);
    trellis::scale_point(codes_.lengths, values, dim, point);
  }

 private:
  static constexpr std::size_t kQueriesPerTask = 8;
  const trellis::Residuals codes_;
};

class HeadScanner : public PlanesScanner {
 public:
  HeadScanner(trellis::HeadCodes codes, bool products)
      : PlanesScanner(codes.dim, codes.size, codes.lengths.has_value(), products), codes_(std::move(codes)) {
    own_cells = codes_.centroids.size() / codes_.width;
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    Shortlists lists(scan.n_queries);
    const std::size_t together = scan.cells ? 1 : std::clamp<std::size_t>(scan.n_queries / workers.threads(), 1, kQueriesPerTask);
    workers.run_parts(scan.n_queries, together, [&](std::size_t first, std::size_t last) {
      trellis::HeadScan task(codes_, scan.isa, penalty_, scan.queries + first * dim, last - first, scan.k);
      for (const auto& [cell, p, begin, end] : runs_for(scan, first)) task.scan(scan.segments[p], p, cell, {begin, end}, workers);
      for (std::size_t q = first; q < last; ++q) lists[q] = task.take(q - first);
    });
    return lists;
  }

  void decode(const Segment& segment, const Found& found, float* point) const override {
    float values[trellis::kMaxDim + trellis::kMaxStepDims];
    codes_.point(code_of(segment, found), found.cell, values);
    trellis::scale_point(codes_.lengths, values, dim, point);
  }

 private:
  static constexpr std::size_t kQueriesPerTask = 32;
  const trellis::HeadCodes codes_;
};

class MixtureScanner : public PlanesScanner {
 public:
  MixtureScanner(const trellis::Mixture& codes, bool products)
      : PlanesScanner(codes.dim, codes.size, codes.lengths.has_value(), products), codes_(codes) {
    own_cells = codes_.listed ? codes_.components.size() : 0;
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    Shortlists lists(scan.n_queries);
    const std::size_t shared = scan.cells ? 1 : std::clamp<std::size_t>(scan.n_queries / workers.threads(), 1, kSortingOnce);
    workers.run_parts(scan.n_queries, codes_.listed ? kInLists : shared, [&](std::size_t first, std::size_t last) {
      trellis::MixtureScan task(codes_, scan.isa, penalty_);
      if (!codes_.listed)
        return task.in_runs(scan.queries + first * dim, {&lists[first], last - first}, runs_for(scan, first), scan.segments, scan.k, workers);
      for (std::size_t q = first; q < last && !workers.stopped(); ++q)
        lists[q] = task.in_lists(scan.queries + q * dim, scan.cells[q], scan.segments, scan.k);
    });
    return lists;
  }

  void decode(const Segment& segment, const Found& found, float* point) const override {
    float values[trellis::kMaxDim];
    codes_.point(code_of(segment, found) - found.row % kBlock, found.row % kBlock, found.cell, values);
    trellis::scale_point(codes_.lengths, values, dim, point);
  }

  std::size_t cache_words(std::size_t count) const override { return trellis::MixtureScan::cache_words(codes_, count); }

 private:
  static constexpr std::size_t kInLists = 8, kSortingOnce = 256;  // queries of a task
  const trellis::Mixture& codes_;
};

class StagedScanner : public Scanner {
 public:
  explicit StagedScanner(const staged::Code& code) : code_(code) {
    dim = code.dim, own_cells = code.n_cells, routes = code.n_cells > 0, one_length = code.scaled, products = code.products;
    two_stages = true;
  }

  Shortlists scan(const Scan& scan, Workers& workers) const override {
    Shortlists lists(scan.n_queries);
    workers.run_parts(scan.n_queries, kQueriesPerTask, [&](std::size_t first, std::size_t last) {
      thread_local staged::Search usual;
      staged::Search large;  // its memory is not worth keeping
      staged::Search& search = scan.rescored > kMostKept ? large : usual;
      for (std::size_t q = first; q < last && (q == first || !workers.stopped()); ++q) {
        const auto* cells = scan.cells ? scan.cells + q : nullptr;
        lists[q] = search.run(code_, staged::kernel_for(scan.isa),
                              {scan.segments, scan.queries + q * dim, cells, scan.reach, scan.rescored, scan.k});
      }
    });
    return lists;
  }

  std::vector<std::int32_t> route(const Scan& scan, std::size_t q) const override {
    thread_local staged::Search search;
    return search.cells_for(code_, staged::kernel_for(scan.isa), {scan.segments, scan.queries + q * dim, nullptr, scan.reach, 1, 1});
  }

  void decode(const Segment&, const Found&, float*) const override { throw std::invalid_argument("two stages take no decoder"); }
  bool fits(const Segment& segment) const override { return staged::Lists(code_, segment).n_spilled <= segment.count; }

 private:
  static constexpr std::size_t kQueriesPerTask = 16, kMostKept = 1 << 14;
  const staged::Code& code_;
};

}  // namespace

std::unique_ptr<Scanner> mixture_scanner(const trellis::Mixture& codes, bool products) {
  return std::make_unique<MixtureScanner>(codes, products);
}

std::unique_ptr<Scanner> staged_scanner(const staged::Code& code) { return std::make_unique<StagedScanner>(code); }

std::unique_ptr<Scanner> head_scanner(const trellis::Ring* ring, double unit, const float* words, std::size_t n_books,
                                      std::size_t n_words, std::size_t dim, std::span<const float> centroids, Lengths lengths, bool products) {
  return std::make_unique<HeadScanner>(trellis::HeadCodes(ring, unit, words, n_books, n_words, dim, centroids, lengths), products);
}

std::unique_ptr<Scanner> lattice_scanner(const lattice::Codec& codec) { return std::make_unique<LatticeScanner>(codec); }

std::unique_ptr<Scanner> trellis_scanner(const trellis::Ring& ring, double unit, Lengths lengths, bool products) {
  return std::make_unique<TrellisScanner>(ring, unit, lengths, products);
}

std::unique_ptr<Scanner> residual_scanner(const trellis::Ring& ring, double unit, const float* centroids,
                                          std::size_t n_cells, Lengths lengths, bool products) {
  return std::make_unique<ResidualScanner>(ring, unit, centroids, n_cells, lengths, products);
}

}  // namespace catalyst
