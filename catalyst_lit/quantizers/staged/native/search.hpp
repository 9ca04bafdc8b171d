// One query's search among codes of two stages. ../searching.py is its twin.
#pragma once

#include "centroids.hpp"

namespace staged {

// What a search needs of a model. ../code.py says what each array is.
struct Code {
  std::size_t dim;
  const First* first;
  const Second* second;
  std::vector<float> mean, origin;
  std::vector<std::int32_t> axes;  // of the second stage
  std::vector<float> scales;       // of its levels
  const Centroids* centroids;          // or null
  std::size_t n_cells;
  std::vector<double> origin_products;  // with each centroid
  Aligned<float> origin_tables;         // its product with each codeword
  bool scaled, products;

  std::size_t rest_bytes() const { return sizeof(float) + 1 + second->size; }
};

// Where the pieces of a segment's bytes are (../lists.py).
struct Lists {
  // Throws std::runtime_error unless the segment has as many bytes as it says.
  Lists(const Code& code, const Segment& segment);

  const std::int64_t* spill_starts;
  std::size_t n_spilled;
  const std::uint8_t *blocks, *rests;
  const std::uint32_t* spilled;
};

struct Request {
  std::span<const Segment> segments;
  const float* query;
  const std::vector<std::int32_t>* cells;  // optional: those to probe
  Reach reach;                             // without those, for a code with cells of its own
  std::size_t shortlist, k;
};

// It keeps its memory from one query to the next.
class Search {
 public:
  // The best k at most, best first.
  std::vector<Found> run(const Code& code, const Kernel& kernel, const Request& request);
  // The cells that `run` would probe, for a code that has its own.
  std::vector<std::int32_t> cells_for(const Code& code, const Kernel& kernel, const Request& request);

 private:
  // Consecutive listings of one cell. Those before `spilled` are of its own rows.
  struct Stretch {
    std::int32_t segment, cell;
    std::size_t begin, spilled, end;
    std::size_t earlier_spilled;  // in the cells before it
    std::size_t place;           // among the keys, of the first listing in its first block
    bool thin;                   // few of its rows may be found

    std::size_t first_block() const { return begin / kBlock; }
    std::size_t n_blocks() const { return (end + kBlock - 1) / kBlock - first_block(); }
  };
  struct Candidate {
    std::int32_t key, segment, cell;  // a spilled vector's own cell is not known yet, and is -1
    std::size_t row;
  };

  void prepare();
  void route();
  void list_stretches();
  void add_stretches(std::int32_t segment, std::int32_t cell, bool with_spilled);
  void add_wanted_rows(std::int32_t segment, std::int32_t cell, std::size_t first_row, std::size_t last_row, std::size_t before);
  void scan();
  void harvest(std::size_t n_keys);
  std::size_t row_of(const Stretch& stretch, std::size_t listing) const;
  void keep_distinct();
  std::vector<Found> rescore();

  const Code* code_;
  const Kernel* kernel_;
  const Request* request_;
  std::vector<Lists> lists_;
  Aligned<float> shifted_, products_, centroid_products_, values_;
  Aligned<std::uint8_t> tables_;
  Aligned<std::uint16_t> weights_;
  Aligned<std::int32_t> keys_;
  std::vector<std::int32_t> cells_, owners_, places_;
  std::vector<std::uint64_t> seen_;
  std::vector<Stretch> stretches_;
  std::vector<Candidate> candidates_;
  Centroids::Scratch for_centroids_;
  Selection selection_;
  float table_unit_;
};

}  // namespace staged
