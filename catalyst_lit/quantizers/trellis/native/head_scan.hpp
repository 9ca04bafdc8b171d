// Exact search over codes that have a head. ../summed.py is its twin.
//
// A point's product with the query adds up by byte, and its length does not. So tables give the most
// that the product can be, which rules out most codes; the rest are decoded and scored exactly.
#pragma once

#include "native/parallel.hpp"
#include "native/rows.hpp"
#include "residuals.hpp"

namespace trellis {

// A point is one codeword of each codebook, plus the ring's point and the cell's centroid where there are any.
// The ring's bytes come first.
struct HeadCodes {
  // `codewords` is (n_codebooks, n_codewords, dim), and `centroids` (cells, dim) or empty. Throws
  // std::invalid_argument unless they make a head.
  HeadCodes(const Ring* ring, double unit, const float* codewords, std::size_t n_codebooks, std::size_t n_codewords, std::size_t dim,
            std::span<const float> centroids, UsualLengths lengths);

  // Counted through all codebooks. Byte j of the code is code[j * kBlock].
  std::size_t codeword(const std::uint8_t* code, std::size_t codebook) const {
    const std::uint8_t* own = code + (tail_size + codebook) * kBlock;
    return n_codewords > 256 ? (own[0] | own[kBlock] << 8) & (n_codewords - 1) : codebook * 256 + own[0];
  }
  // As Residuals::point.
  void point(const std::uint8_t* code, std::size_t cell, float* values) const;

  std::optional<Residuals> tail;  // with one centroid, at 0
  std::size_t dim, width, n_codebooks, n_codewords, tail_size, size;
  UsualLengths lengths;
  std::vector<float> codewords;  // by codeword and dimension
  std::vector<float> centroids;  // by cell and dimension; empty without cells
  double reach = 0;          // no point is longer
};

// Some queries that look at the same rows, and so share the lengths that any of them has worked out.
// A score is as in CellScan.
class HeadScan {
 public:
  HeadScan(const HeadCodes& codes, Isa isa, double penalty, const float* queries, std::size_t n_queries, std::size_t k);

  // If the codes have centroids, `rows` are those of `cell`.
  void scan(const Segment& segment, std::size_t number, std::size_t cell, std::pair<std::size_t, std::size_t> rows, Workers& workers);
  // That query's best k, best first.
  std::vector<Found> take(std::size_t query);

 private:
  static constexpr int kTile = 16;  // blocks

  struct Seeker {
    std::vector<float> query, products;  // the second are with each codeword
    std::optional<CellCosts> costs;      // of the tail
    double square, rounding, most = 0;   // the last is the largest product with a point of the tail
    double with_centroid = 0;              // the product with the cell's centroid
    std::vector<Found> found;            // once there are k, a heap with the worst on top
    double floor, least_product;         // that a match has
  };

  void scan_tile(Seeker& seeker, const Segment& segment, std::size_t begin, std::size_t end);
  void head_products(const Seeker& seeker, const std::uint8_t* block, float* sums) const;
  double score_of(double product, double square) const;
  void offer(Seeker& seeker, const Segment& segment, std::size_t row, const std::uint8_t* code, double& square);

  const HeadCodes& codes_;
  const Kernel& kernel_;
  const double penalty_;
  const std::size_t k_;
  std::vector<Seeker> seekers_;
  std::vector<float> point_;
  std::vector<double> squares_;  // of the tile's points; negative until it is known
  std::int32_t segment_ = 0, cell_ = 0;
};

}  // namespace trellis
