// Exact search over codes: byte tables rule most of them out, and the rest are scored exactly.
#pragma once

#include "native/parallel.hpp"
#include "query.hpp"

namespace trellis {

struct Search {
  const std::uint8_t* planes;  // whole blocks
  std::size_t n_codes;
  RowSet rows;
  const float* queries;
  std::size_t n_queries;
  Scoring scoring;
  const double* floors;       // optional: the least score that counts, for each query
  const std::int64_t* spans;  // optional: (n_queries, n_spans, 2) rows [begin, end) to look at
  std::size_t n_spans;
  std::size_t k;
};

// For each query its best k matches at most, best first.
std::vector<std::vector<Match>> scan(const Ring& ring, const Kernel& kernel, const Search& search, Workers& workers);

}  // namespace trellis
