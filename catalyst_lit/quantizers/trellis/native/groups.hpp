// Many centroids in groups, so that a row is compared with few of them. ../groups.py is its twin.
#pragma once

#include "kernels.hpp"
#include "quantizers/staged/native/kernels.hpp"

namespace trellis {

struct CentroidGroups {
  std::vector<float> mean;
  Aligned<std::uint16_t> weights;  // as a Projection's panels
  float top, unit;
  std::vector<float> biases;
  std::vector<std::int32_t> panels;  // the first one of the leaders, then of each group, and then the end
  std::vector<std::int32_t> firsts;  // each group's first centroid, and then the end
  std::size_t least_opened;
  double groups_for_each;

  std::size_t n_groups() const { return firsts.size() - 1; }
  std::size_t n_centroids() const { return firsts.back(); }
};

// The order of the centroids for one row after another. It keeps its memory between them.
class GroupSearch {
 public:
  // The row must outlast the calls of `best`. It looks for the best `first` centroids before any others.
  void start(const CentroidGroups& groups, Isa isa, const float* row, std::size_t first);
  // Writes the best `count`, which start with those of any earlier call.
  void best(std::size_t count, std::int32_t* centroids);

 private:
  void open_groups();
  void find_more();
  void score(const std::vector<std::int32_t>& panels, Aligned<std::int32_t>& keys) const;

  const CentroidGroups* groups_ = nullptr;
  Isa isa_ = Isa::portable;
  const float* row_ = nullptr;
  std::size_t wanted_ = 0;
  Aligned<std::int32_t> leader_keys_, keys_;
  std::vector<std::int32_t> opened_, panels_, panel_firsts_, places_, found_, found_places_;
  staged::Selection selection_;
};

}  // namespace trellis
