// The Python face of MaxSim (../scoring.py).
#include <nanobind/stl/tuple.h>

#include "maxsim.hpp"
#include "native/binding.hpp"

using namespace trellis;

namespace {

template <typename T>
using Values = Array<const T, 1>;
using Bitmap = std::optional<Values<std::uint64_t>>;
// The tokens, their documents' starts, the lists and their starts; then the labels and what is allowed, removed and recently removed.
using Arrays = std::tuple<Values<std::uint8_t>, Values<std::int64_t>, Values<std::uint8_t>, Values<std::int64_t>,
                          std::optional<Values<std::int64_t>>, std::optional<Values<std::int32_t>>, Bitmap, Bitmap, Values<std::int64_t>>;

void maxsim(const Mixture& codes, const std::vector<Arrays>& given, const std::vector<Floats>& queries, std::size_t probes,
            std::size_t candidates, std::size_t shortlist, Array<float, 2> scores, Array<std::int64_t, 2> labels, const std::string& name,
            int threads) {
  require(!codes.listed && probes && candidates && shortlist, "the request does not fit the codes");
  require_shape(scores, queries.size(), scores.shape(1)), require_shape(labels, queries.size(), scores.shape(1));
  for (const Floats& query : queries) require(query.shape(0) && query.shape(1) == codes.dim, "a query has the wrong shape");
  std::vector<Documents> segments;
  for (const auto& [tokens, starts, lists, list_starts, wide, narrow, allowed, removed, recent] : given) {
    const std::size_t count = starts.size() - 1, words = (count + 63) / 64;
    const auto has = [](const auto& array, std::size_t size) { return !array || array->size() == size; };
    require(starts.size() && std::size_t(starts.data()[count]) <= tokens.size() / (kBlock * codes.size) * kBlock &&
                list_starts.size() == codes.components.size() + 1 && has(wide, count) && has(narrow, count) && has(allowed, words) && has(removed, words),
            "an array has the wrong size");
    const RowSet rows = {data_or_null(wide), data_or_null(narrow), data_or_null(allowed), data_or_null(removed), {recent.data(), recent.size()}};
    segments.push_back({tokens.data(), {starts.data(), starts.size()}, {list_starts.data(), list_starts.size()}, {lists.data(), lists.size()}, rows});
  }
  const Kernel& kernel = kernel_for(isa_named(name));
  Workers workers(threads, check_signals);
  const nb::gil_scoped_release released;
  workers.run(queries.size(), [&](std::size_t q) {
    MaxSim own = {codes, kernel, segments, {queries[q].data(), queries[q].size()}};
    for (std::size_t at = q * scores.shape(1); const Found& found : own.search(probes, candidates, shortlist, scores.shape(1), workers))
      scores.data()[at] = static_cast<float>(found.score), labels.data()[at++] = found.label;
  });
}

}  // namespace

void catalyst::bind_maxsim(nb::module_& m) {
  m.def("maxsim", maxsim, "codes"_a, "segments"_a, "queries"_a, "probes"_a, "candidates"_a, "shortlist"_a, "scores"_a.noconvert(),
        "labels"_a.noconvert(), "kernel"_a, "threads"_a);
}
