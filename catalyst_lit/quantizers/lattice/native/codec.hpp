// Numbering the points of S(dim, r2) by splitting them in two, recursively (docs/formats.md).
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <vector>

#include "atoms.hpp"
#include "limits.hpp"
#include "steps.hpp"

namespace lattice {

class Codec {
 public:
  // Working memory of one thread.
  struct Scratch {
    std::vector<std::uint64_t> ranks;
    std::vector<std::uint16_t> norms;
    Halver halver;
  };

  Codec(int dim, int r2);
  Codec(const Codec&) = delete;

  int dim() const { return dim_; }
  int r2() const { return r2_; }
  const Atoms& atoms() const { return *atoms_; }
  int groups() const { return (dim_ + 3) / 4; }
  std::size_t block_words() const { return static_cast<std::size_t>(groups()) * kBlock; }
  std::size_t code_size() const { return code_size_; }
  Scratch scratch(Halver halver = nullptr) const;

  // n <= kBlock points of the lattice, row by row, to their codes.
  void encode(const std::int8_t* points, int n, std::uint8_t* codes, Scratch& scratch) const;
  // n <= kBlock codes to a block. Throws std::invalid_argument on a number beyond the last point.
  void decode(const std::uint8_t* codes, int n, std::uint32_t* block, Scratch& scratch) const;
  // The same for one half of each code, which fills the first half_groups(right) groups of `block`.
  // Returns the squared norms of the other halves, in `scratch`. Needs more than one group.
  const std::uint16_t* decode_half(const std::uint8_t* codes, int n, bool right,
                                   std::uint32_t* block, Scratch& scratch) const;
  int half_groups(bool right) const { return (groups() + !right) / 2; }

 private:
  // The vectors of one squared norm within a Part.
  struct Row {
    std::uint32_t first;  // where its entries begin in `starts`, or in `leaves`
    std::uint32_t shift;  // rank >> shift indexes the guide
  };

  // All integer vectors of `dim` entries whose squared norm is at most r2.
  struct Part {
    int dim = 0, limbs = 1;
    const Part *left = nullptr, *right = nullptr;
    std::vector<double> estimates;       // by norm: `counts`, roughly
    std::vector<std::uint64_t> counts;   // by norm
    std::vector<std::uint64_t> inverse;  // by norm: (2^64 - 1) / count, to divide by multiplying
    std::vector<Row> rows;               // by norm
    std::vector<std::uint64_t> starts;   // by norm and the left half's norm: the first rank
    std::vector<std::uint16_t> guide;    // by norm and a rank's top bits: the least left norm
    std::vector<std::uint32_t> leaf_rows, leaves;  // dim <= 4: every vector, by norm and rank
    Steps steps;                                   // empty if the Part is too large for them
  };

  const Part& build(int dim);
  void count_halves(Part& part) const;
  void list_leaves(Part& part) const;
  void list_steps(Part& part) const;
  void merge(const Part& part, const std::int8_t* points, int n, std::uint64_t* ranks,
             std::uint16_t* norms, int depth, Scratch& scratch) const;
  void load(const std::uint8_t* codes, int n, Scratch& scratch) const;
  void halve(const Part& part, int slot, int n, int depth, Scratch& scratch) const;
  void split(const Part& part, int slot, int n, std::uint32_t* block, int depth,
             Scratch& scratch) const;
  [[gnu::noinline]] static void find_norms(const Part& part, const std::uint64_t* ranks,
                                           const std::uint16_t* norms, int n,
                                           std::uint16_t* left_norms, std::uint16_t* right_norms,
                                           std::uint64_t* rests);
  [[gnu::noinline]] static void divide_ranks(const Part& right, const std::uint16_t* norms, int n,
                                             std::uint64_t* left_ranks, std::uint64_t* right_ranks);
  std::uint64_t* ranks_at(Scratch& scratch, int slot) const;

  int dim_, r2_;
  std::map<int, Part> parts_;
  const Part* root_;
  std::optional<Atoms> atoms_;
  std::size_t code_size_;
};

}  // namespace lattice
