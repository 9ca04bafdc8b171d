// What the engine needs of a quantizer: to find the best codes, and to decode one.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <vector>

#include "native/isa.hpp"
#include "native/parallel.hpp"
#include "native/probing.hpp"

namespace lattice { class Codec; }
namespace staged { struct Code; }
namespace trellis { struct Mixture; struct Ring; }

namespace catalyst {

using Lengths = std::optional<std::pair<double, double>>;  // the shortest and the longest usual one
using Shortlists = std::vector<std::vector<Found>>;

struct Scan {
  std::span<const Segment> segments;
  const float* queries;  // the catalyzer's outputs
  std::size_t n_queries;
  const std::vector<std::int32_t>* cells;  // optional: those of each query, the most promising first
  Reach reach;                             // for a scanner that chooses them itself
  std::size_t k;
  std::size_t rescored;                    // rows whose second stage is read
  Isa isa;
};

// A score is query · point, less |point|² / 2 unless the points have one length or `products` is set.
class Scanner {
 public:
  virtual ~Scanner() = default;

  // For each query its best k at most, best first.
  virtual Shortlists scan(const Scan& scan, Workers& workers) const = 0;
  // The cells that query q would probe, if it `routes`.
  virtual std::vector<std::int32_t> route(const Scan&, std::size_t) const { return {}; }
  virtual void decode(const Segment& segment, const Found& found, float* point) const = 0;
  // Whether a segment's codes have the right size, and the size of its cache for that many rows.
  virtual bool fits(const Segment& segment) const = 0;
  virtual std::size_t cache_words(std::size_t) const { return 0; }

  std::size_t dim = 0;
  std::size_t own_cells = 0;  // above 0 for residual codes, which a scan reads only by cell
  bool routes = false;        // it chooses among those cells itself
  bool one_length = false, products = false, two_stages = false;
};

// Each refers to its first argument. A trellis's `lengths` are in units of its points.
std::unique_ptr<Scanner> lattice_scanner(const lattice::Codec& codec);
std::unique_ptr<Scanner> trellis_scanner(const trellis::Ring& ring, double unit, Lengths lengths, bool products);
std::unique_ptr<Scanner> residual_scanner(const trellis::Ring& ring, double unit, const float* centroids,
                                          std::size_t n_cells, Lengths lengths, bool products);
std::unique_ptr<Scanner> mixture_scanner(const trellis::Mixture& codes, bool products);
std::unique_ptr<Scanner> staged_scanner(const staged::Code& code);
// `ring` may be null. `words` is (n_books, n_words, dim), and `centroids` (cells, dim) or empty.
std::unique_ptr<Scanner> head_scanner(const trellis::Ring* ring, double unit, const float* words, std::size_t n_books,
                                      std::size_t n_words, std::size_t dim, std::span<const float> centroids, Lengths lengths, bool products);

}  // namespace catalyst
