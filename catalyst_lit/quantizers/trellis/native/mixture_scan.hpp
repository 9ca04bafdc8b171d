// Exact search over codes whose point is a component's mean, plus a point of a ring on that component's
// axes. ../mixture.py is its twin.
//
// The axes are orthonormal, so a code's product and length follow from the query and the mean on those
// axes. A query is therefore projected once for each basis, and each gain of a component is one list.
#pragma once

#include "cell_scan.hpp"
#include "native/aligned.hpp"
#include "native/parallel.hpp"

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

class MixtureScan final : TableScan {
 public:
  MixtureScan(const Mixture& codes, Isa isa, double penalty);

  // The size of a segment's cache: the sorted codes in blocks, where each tag starts among them, and their rows.
  static std::size_t cache_words(const Mixture& codes, std::size_t count);

  // For components that are lists: the best k, best first. The most promising cells should come first.
  std::vector<Found> in_lists(const float* query, std::span<const std::int32_t> cells, std::span<const Segment> segments, std::size_t k);
  // For codes that name their component: the same for each query, among the rows of all `runs`.
  // The rows are sorted by their tags first, unless a segment's cache has them so.
  void in_runs(const float* queries, std::span<std::vector<Found>> found, std::span<const Run> runs,
               std::span<const Segment> segments, std::size_t k, Workers& workers);

 private:
  struct Sorted {  // some rows of a segment, by their tags
    const std::uint8_t* codes;
    const std::uint32_t* starts;  // of each tag among them
    RowSet rows;                  // a label is the row in the segment
  };

  void start_query(const float* query, std::size_t k);
  bool enter(std::size_t component, double product);
  void scan_component(const std::uint8_t* codes, const RowSet& wanted, std::size_t begin, std::size_t end);
  Sorted sort_rows(const Segment& segment, std::span<const Run> runs);
  void scan_sorted(const Segment& segment);
  void aim() override;
  void offer(std::size_t place) override;

  const Mixture& codes_;
  std::vector<std::int32_t> places_, projected_;  // by basis, where `locals_` has the query on it; those that it has
  std::vector<float> locals_, pulls_, point_;

  const float* local_ = nullptr;  // the query on the component's axes
  Products mean_ = {};            // the component's
  float factor_ = 0;              // its scale times the list's gain
  const std::uint8_t* tile_ = nullptr;
  std::size_t first_row_ = 0;  // of the tile
  const RowSet* rows_ = nullptr;

  Sorted sorted_ = {};  // it lies in the segment's cache, or else in these:
  std::vector<std::int64_t> sorted_rows_;
  std::vector<std::uint32_t> starts_;
  Aligned<std::uint8_t> sorted_codes_;  // only those of the components that are `gathered_`
  std::vector<bool> gathered_;
};

}  // namespace trellis
