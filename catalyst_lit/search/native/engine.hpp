// A whole search, from original queries to distances and labels. ../stepwise.py is its twin.
#pragma once

#include "native/aligned.hpp"
#include "native/decoder.hpp"
#include "native/float_network.hpp"
#include "quantizers/trellis/native/groups.hpp"
#include "scanner.hpp"

namespace catalyst {

enum class Metric { l2, cosine, ip };

// One layer in 16-bit integers (quantizers/trellis/projection.py).
struct Projected {
  Aligned<std::uint16_t> panels;
  float top, unit;
  std::vector<float> bias;
};

// A frozen network (model/frozen.py). It has one of three forms.
struct Network {
  std::vector<float> mean;
  double scale;
  std::size_t dout;
  FloatNetwork floats;
  const Decoder* integers;             // of 8 bits
  std::optional<Projected> projected;  // takes the mean and the scale out itself

  std::size_t din() const { return mean.size(); }
  // Unless it is `projected`, this standardizes the rows in place.
  void run(Isa isa, float* rows, std::size_t n, float* outputs) const;
};

// Orders the cells for a query, by the network's rising outputs or else through their groups.
struct Router {
  const Network* network;
  const trellis::CentroidGroups* groups;
  bool of_inputs;  // it takes the mapped query; otherwise the catalyzer's output
  bool unit;       // which is first scaled to length 1

  std::size_t n_cells() const { return network ? network->dout : groups->n_centroids(); }
  std::size_t din() const { return network ? network->din() : groups->mean.size(); }
};

struct Request {
  std::span<const Segment> segments;
  const Router* router;  // null without cells, or if the scanner chooses among them
  const float* queries;
  std::size_t n_queries;
  std::size_t k, n_candidates;  // results for each query, and the length of its shortlist
  Reach reach;
  std::size_t rescored;  // for codes of two stages: at least `n_candidates`
  bool decode;
  float early_stop;
  Isa isa;
  float* distances;      // each of these three is (n_queries, k)
  std::int64_t* labels;
  std::int64_t* places;  // optional: the rows, counted through all segments
  // A search may be cut in two, so that another machine can scan. All three are optional.
  std::vector<std::int32_t>* routed = nullptr;        // gets each query's cells, and nothing is scanned
  const std::vector<std::int32_t>* probed = nullptr;  // each query's cells, which are then not chosen here
  double* scores = nullptr;  // (n_queries, k): by which the results came onto the shortlist, the largest first
};

struct Engine {
  Metric metric;
  double max_norm;
  bool linear;  // outputs are not scaled to length 1, and distances are the metric's own
  const Network* catalyzer;
  const Network* decoder;  // or null
  float decoder_weight;
  const Scanner* scanner;

  std::size_t dim() const { return catalyzer->din() - (metric == Metric::ip); }
  // Throws std::invalid_argument if a query, or its output, is not finite or too large.
  void search(const Request& request, Workers& workers) const;
};

}  // namespace catalyst
