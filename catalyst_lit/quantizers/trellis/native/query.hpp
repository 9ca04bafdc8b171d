// One query: its exact scores, its best matches so far, and the probe that rules the others out.
#pragma once

#include <bit>
#include <limits>
#include <optional>
#include <stdexcept>

#include "kernels.hpp"
#include "native/rows.hpp"

namespace trellis {

struct Match {
  double score;
  std::int64_t label;  // the smaller one wins a tie
  std::int64_t row;
};

// With a sphere, a score is query · point / divisor. Without, it is query · point - penalty * |point|².
struct Scoring {
  std::optional<Sphere> sphere;
  double unit;     // of the ring's points
  double penalty;
};

class Query {
 public:
  Query(const Ring& ring, const Scoring& scoring, const float* values, double floor, std::size_t k);

  // Null while every code may be a match. Brings the probe up to date with the matches found.
  const Probe* probe();
  // `code` is the first byte of a code in a block of planes.
  void offer(const std::uint8_t* code, std::int64_t row, const RowSet& rows);
  std::vector<Match> take() { return std::move(matches_); }

  // A first pass over this many planes drops most blocks. It changes the time, never the result.
  int first_planes() const { return first_planes_; }
  void learn(int blocks, int kept);

 private:
  struct Bound {  // a match has query · point - slope * |point|² >= least
    double slope, least;
  };

  Bound bound(std::optional<double> slope) const;
  void make_probe();

  const Ring& ring_;
  const Scoring& scoring_;
  std::vector<double> levels_;  // the query in whole numbers, so that its products and their sums are exact
  double rest_product_ = 0, product_unit_, magnitude_ = 0;

  std::vector<Match> matches_;  // once there are k, a heap with the worst on top
  std::size_t k_;
  double floor_, probed_floor_;

  std::vector<std::uint8_t> costs_;
  std::vector<std::uint32_t> weights_;
  Probe probe_ = {};
  double slope_ = 0, cheapest_ = 0, cost_unit_ = 0, stale_budget_ = 0;

  int first_planes_, seen_ = 0, kept_ = 0, patience_ = 0;
};

}  // namespace trellis
