// Late interaction over the codes of a mixture whose components are the cells of inverted lists.
//
// A search narrows three times: the lists of each query token's best cells give candidates, MaxSim over
// the tokens' centroids gives a shortlist, and MaxSim over their codes gives the results. All products
// are sums of 16-bit integers, so every kernel finds the same.
#pragma once

#include "quantizers/trellis/native/mixture_scan.hpp"

namespace trellis {

// The documents of one segment (../documents.py).
struct Documents {
  const std::uint8_t* tokens;  // in blocks of byte planes
  std::span<const std::int64_t> starts, list_starts;
  std::span<const std::uint8_t> lists;
  RowSet rows;
};

struct MaxSimEffort {
  std::size_t probes, candidates, shortlist, k;
};

// Returns the best documents, best first. `query` is (n_tokens, codes.dim). It throws
// std::invalid_argument if a list leads outside its segment.
std::vector<Found> search_maxsim(const Mixture& codes, const Kernel& kernel, std::span<const Documents> segments,
                                 std::span<const float> query, MaxSimEffort effort, Workers& workers);

}  // namespace trellis
