// The Python face of the trellis.
#include <nanobind/stl/pair.h>

#include "groups.hpp"
#include "head_search.hpp"
#include "native/binding.hpp"
#include "scan.hpp"

using namespace trellis;

namespace {

using Lengths = std::optional<std::pair<double, double>>;  // the usual ones, in the points' units
constexpr std::size_t kValuesPerPart = 1 << 15;

void make_ring(Ring* self, Codes steps, Codes boxes, Array<const std::int32_t, 2> points) {
  require_shape(steps, steps.shape(0), 2);
  require_shape(boxes, kKinds, kEntries);
  require_shape(points, points.shape(0), kMaxEntries);
  new (self) Ring(steps.data(), steps.shape(0), boxes.data(), points.data(), points.shape(0));
}

Scoring scoring_of(const Lengths& lengths, double unit, double penalty) {
  require(unit > 1e-60 && unit < 1e60 && penalty >= 0 && penalty <= 1, "a scale is out of range");
  if (!lengths) return {std::nullopt, unit, penalty};
  const auto [shortest, longest] = *lengths;
  require(shortest >= 1e-3 && shortest <= longest && longest < 1e15, "the lengths are out of range");
  return {Sphere(shortest, longest), unit, penalty};
}

std::size_t rows_per_part(const Ring& ring) { return std::max<std::size_t>(8, kValuesPerPart / ring.dim / kBlock) * kBlock; }

void project(Floats rows, Array<const float, 1> mean, Array<const std::int16_t, 4> panels, float top, float unit,
             Array<float, 2> outputs, const std::string& name, int threads) {
  const std::size_t din = mean.shape(0), dout = outputs.shape(1);
  require_shape(rows, outputs.shape(0), din);
  require_shape(panels, (dout + kAxesPerPanel - 1) / kAxesPerPanel, (din + 1) / 2);
  require(din && panels.shape(2) == kAxesPerPanel && panels.shape(3) == 2, "the panels have the wrong shape");
  const Projection axes = {din, dout, mean.data(), reinterpret_cast<const std::uint16_t*>(panels.data()), top, unit};
  const Kernel& kernel = kernel_for(isa_named(name));
  for_parts(rows.shape(0), 8 * kBlock, threads, [&](std::size_t first, std::size_t last) {
    kernel.project(axes, rows.data() + first * din, last - first, outputs.data() + first * dout);
  });
}

void make_groups(CentroidGroups* self, Array<const float, 1> mean, Array<const std::int16_t, 4> weights, float top, float unit,
                 Array<const float, 1> biases, Array<const std::int32_t, 1> panels, Array<const std::int32_t, 1> firsts,
                 std::size_t least_opened, double groups_for_each) {
  const auto copy = [](const auto& array) { return std::vector(array.data(), array.data() + array.size()); };
  CentroidGroups groups = {copy(mean), {weights.data(), weights.data() + weights.size()}, top, unit, copy(biases), copy(panels),
                   copy(firsts), least_opened, groups_for_each};
  require(mean.size() && firsts.size() > 1 && panels.size() == firsts.size() + 1 && !groups.panels[0] && !groups.firsts[0] &&
              least_opened && groups_for_each >= 0 && groups_for_each < 1e6, "the groups have the wrong shape");
  require_shape(weights, groups.panels.back(), (mean.size() + 1) / 2);
  require(weights.shape(2) == kAxesPerPanel && weights.shape(3) == 2 && biases.size() == weights.shape(0) * kAxesPerPanel,
          "the panels have the wrong shape");
  for (std::size_t run = 0; run < firsts.size(); ++run) {
    const std::int64_t size = run ? std::int64_t{groups.firsts[run]} - groups.firsts[run - 1] : groups.n_groups();
    const std::int64_t first = groups.panels[run], end = groups.panels[run + 1];
    require(size > 0 && end - first == (size + kAxesPerPanel - 1) / kAxesPerPanel && end <= groups.panels.back(),
            "a group does not fill its panels");
    for (std::int64_t at = 0; at < (end - first) * kAxesPerPanel; ++at) {
      const float bias = groups.biases[first * kAxesPerPanel + at];
      require(at < size ? std::abs(bias) < 1e38f : bias > std::numeric_limits<float>::max(), "a bias is out of range");
    }
  }
  new (self) CentroidGroups(std::move(groups));
}

void nearest_centroids(const CentroidGroups& groups, Floats rows, std::size_t first, Array<std::int32_t, 2> found,
                     const std::string& name, int threads) {
  const std::size_t din = groups.mean.size(), count = found.shape(1);
  require_shape(rows, found.shape(0), din);
  require(count <= groups.n_centroids(), "there are not so many centroids");
  const Isa isa = isa_named(name);
  for_parts(rows.shape(0), 8 * kBlock, threads, [&](std::size_t begin, std::size_t end) {
    GroupSearch search;
    for (std::size_t r = begin; r < end; ++r) {
      search.start(groups, isa, rows.data() + r * din, first);
      search.best(count, found.data() + r * count);
    }
  });
}

void encode(const Ring& ring, Floats rows, Array<const float, 1> origin, Array<const float, 1> top,
            Array<const std::uint16_t, 2> levels, float levels_per_unit, int margin, int tries,
            Array<std::uint8_t, 2> codes, const std::string& name, int threads) {
  const std::size_t dim = ring.dim;
  require_shape(rows, codes.shape(0), dim);
  require_shape(codes, rows.shape(0), ring.size);
  require_shape(levels, dim, kMaxEntries);
  require(origin.shape(0) == dim && top.shape(0) == dim, "the grid has the wrong width");
  require(std::all_of(top.data(), top.data() + dim, [](float v) { return v >= 0 && v <= 65535; }),
          "the grid is out of range");
  require(margin >= 1 && margin <= kMaxMargin && tries >= 1 && tries <= kMaxTries, "the effort is out of range");
  const Encoding how = {origin.data(), top.data(), levels.data(), levels_per_unit, margin, tries};
  const Kernel& kernel = kernel_for(isa_named(name));
  for_parts(rows.shape(0), rows_per_part(ring), threads, [&](std::size_t first, std::size_t last) {
    kernel.encode(ring, how, rows.data() + first * dim, last - first, codes.data() + first * ring.size);
  });
}

void entries(const Ring& ring, Codes codes, Array<std::uint8_t, 2> found, int threads) {
  require_shape(codes, found.shape(0), ring.size);
  require_shape(found, codes.shape(0), ring.steps.size());
  for_parts(codes.shape(0), 8 * rows_per_part(ring), threads, [&](std::size_t first, std::size_t last) {
    std::uint8_t* to = found.data() + first * ring.steps.size();
    for (std::size_t i = first; i < last; ++i)
      ring.read(codes.data() + i * ring.size, 1, [&](const Step&, std::uint8_t entry) { *to++ = entry; });
  });
}

void decode(const Ring& ring, Codes codes, const Lengths& lengths, double unit, Array<float, 2> points, int threads) {
  require_shape(codes, points.shape(0), ring.size);
  require_shape(points, codes.shape(0), ring.dim);
  const Scoring scoring = scoring_of(lengths, unit, 0);
  for_parts(codes.shape(0), 8 * rows_per_part(ring), threads, [&](std::size_t first, std::size_t last) {
    for (std::size_t i = first; i < last; ++i)
      ring.decode(codes.data() + i * ring.size, 1, scoring.sphere ? &*scoring.sphere : nullptr, unit,
                  points.data() + i * ring.dim);
  });
}

nb::tuple scan_planes(const Ring& ring, Array<const std::uint8_t, 3> planes, std::size_t n,
                      std::optional<Array<const std::uint64_t, 1>> allowed, Floats queries, const Lengths& lengths,
                      double unit, double penalty, std::size_t k, std::optional<Array<const double, 1>> floors,
                      std::optional<Array<const std::int64_t, 1>> labels,
                      std::optional<Array<const std::int64_t, 3>> spans, const std::string& name, int threads) {
  const std::size_t nq = queries.shape(0);
  require_shape(planes, n / kBlock + (n % kBlock != 0), ring.size);
  require(planes.shape(2) == kBlock, "the blocks have the wrong size");
  require_shape(queries, nq, ring.dim);
  require(k >= 1, "k must be at least 1");
  require(!allowed || allowed->shape(0) == planes.shape(0), "the filter must have one word per block");
  require(!floors || floors->shape(0) == nq, "there must be one floor per query");
  require(!floors || std::all_of(floors->data(), floors->data() + nq, [](double v) { return std::abs(v) <= 1e100; }),
          "a floor is out of range");
  require(!labels || labels->shape(0) == n, "there must be one label per code");
  require(!spans || (spans->shape(0) == nq && spans->shape(1) && spans->shape(2) == 2),
          "the spans have the wrong shape");
  const Search search = {planes.data(), n, {data_or_null(labels), nullptr, data_or_null(allowed)}, queries.data(), nq,
                         scoring_of(lengths, unit, penalty), data_or_null(floors), data_or_null(spans),
                         spans ? spans->shape(1) : 0, k};
  const Kernel& kernel = kernel_for(isa_named(name));
  return scan_to_numpy(threads, [&](Workers& workers) { return scan(ring, kernel, search, workers); });
}

void search_codewords(Array<const std::int32_t, 3> costs, Array<const std::int16_t, 2> pairs, Array<const std::uint8_t, 3> shakes,
                  Array<std::uint8_t, 2> codes, const std::string& name, int threads) {
  const std::size_t n = costs.shape(0), n_codebooks = costs.shape(1), all = n_codebooks * kCodewords;
  require(n_codebooks && n_codebooks <= kMaxCodebooks && costs.shape(2) == kCodewords && shakes.shape(2) == 2, "the codebooks have the wrong shape");
  require_shape(pairs, all, all);
  require_shape(codes, n, n_codebooks);
  for (std::size_t i = 0; i < shakes.size(); i += 2) require(shakes.data()[i] < n_codebooks, "a shake names no codebook");
  const CodewordSearch search = {n_codebooks, pairs.data(), shakes.data(), shakes.shape(0), shakes.shape(1)};
  const Isa isa = isa_named(name);
  for_parts(n, 64, threads, [&](std::size_t first, std::size_t last) {
    for (std::size_t i = first; i < last; ++i) search.run(isa, costs.data() + i * all, codes.data() + i * n_codebooks);
  });
}

}  // namespace

void catalyst::bind_trellis(nb::module_& m) {
  m.def("project", project, "rows"_a, "mean"_a, "panels"_a, "top"_a, "unit"_a, "outputs"_a.noconvert(), "kernel"_a,
        "threads"_a);
  m.def("search_codewords", search_codewords, "costs"_a, "pairs"_a, "shakes"_a, "codes"_a.noconvert(), "kernel"_a, "threads"_a);
  nb::class_<CentroidGroups>(m, "CentroidGroups")
      .def("__init__", make_groups)
      .def("nearest", nearest_centroids, "rows"_a, "first"_a, "found"_a.noconvert(), "kernel"_a, "threads"_a);
  nb::class_<Ring>(m, "Ring")
      .def("__init__", make_ring, "steps"_a, "boxes"_a, "points"_a)
      .def("encode", encode, "rows"_a, "origin"_a, "top"_a, "levels"_a, "levels_per_unit"_a, "margin"_a, "tries"_a,
           "codes"_a.noconvert(), "kernel"_a, "threads"_a)
      .def("entries", entries, "codes"_a, "entries"_a.noconvert(), "threads"_a)
      .def("decode", decode, "codes"_a, "lengths"_a.none(), "unit"_a, "points"_a.noconvert(), "threads"_a)
      .def("scan", scan_planes, "planes"_a.noconvert(), "count"_a, "allowed"_a.none(), "queries"_a,
           "lengths"_a.none(), "unit"_a, "penalty"_a, "k"_a, "floors"_a.none(), "labels"_a.none(), "spans"_a.none(),
           "kernel"_a, "threads"_a);
}
