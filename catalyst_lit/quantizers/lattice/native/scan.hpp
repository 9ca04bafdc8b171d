// Exact asymmetric search over codes: an int8 product filters, and what passes is scored exactly.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include "codec.hpp"
#include "kernels.hpp"
#include "native/parallel.hpp"
#include "native/rows.hpp"

namespace lattice {

struct Match {
  std::int64_t score;  // the fixed-point query times the point
  std::int64_t label;  // the smaller one wins a tie
  std::int64_t row;
};

struct Search {
  const std::uint8_t* codes;
  std::size_t n_codes;
  const std::uint32_t* decoded;  // optional: the blocks of all codes
  RowSet rows;
  const float* queries;
  std::size_t n_queries;
  const std::int64_t* floors;  // optional: the least score that counts, for each query
  const std::int64_t* spans;   // optional: (n_queries, n_spans, 2) rows [begin, end) to look at
  std::size_t n_spans;
  std::size_t k;
};

// For each query its best k matches at most, best first.
std::vector<std::vector<Match>> scan(const Codec& codec, const Kernel& kernel, const Search& search,
                                     Workers& workers);

}  // namespace lattice
