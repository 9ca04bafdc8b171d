// The Python face of the engine (../engine.py).
#include <nanobind/stl/pair.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/unique_ptr.h>

#include "engine.hpp"
#include "native/binding.hpp"
#include "quantizers/lattice/native/codec.hpp"
#include "quantizers/staged/native/search.hpp"
#include "quantizers/trellis/native/mixture_scan.hpp"

namespace catalyst {
namespace {

template <typename T>
using Optional = std::optional<Array<const T, 1>>;
using Values = Array<const float, 1>;
using Panels = std::tuple<Array<const std::int16_t, 4>, float, float>;  // with their top and their unit

// An index's rows at one moment. It keeps their arrays alive.
struct View {
  using Arrays = std::tuple<Array<const std::uint8_t, 1>, std::size_t, Optional<std::int64_t>, Optional<std::int32_t>,
                            Optional<std::uint64_t>, Optional<std::uint64_t>, Array<const std::int64_t, 1>,
                            Optional<std::int64_t>, Optional<std::uint32_t>, std::int64_t>;

  View(const Scanner* scanner, const Router* router, std::vector<Arrays> given)
      : scanner(scanner), router(router), arrays(std::move(given)) {
    n_cells = router ? router->n_cells() : scanner->routes ? scanner->own_cells : 0;
    require(!scanner->own_cells || scanner->own_cells == n_cells, "the cells are not those of the codes");
    const auto sized = [](const auto& array, std::size_t size) {
      require(!array || array->size() == size, "an array has the wrong size");
      return data_or_null(array);
    };
    for (const auto& [codes, count, wide, narrow, allowed, removed, recent, offsets, decoded, shift] : arrays) {
      require(count <= codes.size(), "the codes have the wrong size");
      require(offsets.has_value() == (n_cells > 0), "cells need offsets");
      const std::size_t words = (count + 63) / 64;
      const RowSet rows = {sized(wide, count), sized(narrow, count), sized(allowed, words), sized(removed, words),
                           {recent.data(), recent.size()}, shift};
      segments.push_back({codes.data(), count, rows, sized(offsets, n_cells + 1), sized(decoded, scanner->cache_words(count)),
                       codes.size()});
      require(scanner->fits(segments.back()), "the codes have the wrong size");
      if (offsets) find_cells(segments.back());
    }
  }

  void find_cells(Segment& segment) const {
    const std::int64_t *begin = segment.offsets, *end = begin + n_cells + 1;
    segment.first_cell = std::upper_bound(begin + 1, end, 0) - (begin + 1);
    segment.end_cell = std::lower_bound(begin + segment.first_cell, end - 1, std::int64_t(segment.count)) - begin;
  }

  const Scanner* scanner;
  const Router* router;
  std::size_t n_cells;
  std::vector<Arrays> arrays;
  std::vector<Segment> segments;
};

FloatLayer layer_of(const Floats& weights, const Optional<float>& bias, std::size_t in) {
  require(in && weights.shape(0) && weights.shape(1) == in && (!bias || bias->size() == weights.shape(0)),
          "a layer has the wrong shape");
  return {weights.data(), data_or_null(bias), weights.shape(0), in};
}

void make_network(Network* self, Values mean, double scale, const std::vector<std::pair<Floats, Values>>& layers,
                  std::optional<Floats> skip, const Decoder* integers, std::optional<Panels> projected) {
  require(!layers.empty(), "a network needs layers");
  Network network = {{mean.data(), mean.data() + mean.size()}, scale, layers.back().second.size(), {}, integers, {}};
  if (projected) {
    const auto& [panels, top, unit] = *projected;
    require_shape(panels, (network.dout + trellis::kAxesPerPanel - 1) / trellis::kAxesPerPanel, (mean.size() + 1) / 2);
    require(layers.size() == 1 && !skip && !integers && panels.shape(2) == trellis::kAxesPerPanel && panels.shape(3) == 2,
            "the panels are another network's");
    const Values& bias = layers[0].second;
    network.projected = {{panels.data(), panels.data() + panels.size()}, top, unit, {bias.data(), bias.data() + bias.size()}};
  } else if (integers) {
    require(std::size_t(integers->din()) == mean.size() && std::size_t(integers->dout()) == network.dout,
            "the integers are another network's");
  } else {
    std::vector<FloatLayer>& own = network.floats.layers;
    for (const auto& [weights, bias] : layers) own.push_back(layer_of(weights, bias, own.empty() ? mean.size() : own.back().out));
    if (skip) require_shape(*skip, network.dout, mean.size()), network.floats.skip = layer_of(*skip, {}, mean.size());
  }
  new (self) Network(std::move(network));
}

void make_router(Router* self, const Network* network, bool of_inputs, bool unit) { new (self) Router{network, nullptr, of_inputs, unit}; }

void make_grouped_router(Router* self, const trellis::CentroidGroups* groups, bool of_inputs, bool unit) {
  new (self) Router{nullptr, groups, of_inputs, unit};
}

void make_engine(Engine* self, const Network* catalyzer, const Network* decoder, const Scanner* scanner,
                 const std::string& metric, double max_norm, bool linear, float weight) {
  require(catalyzer->dout == scanner->dim, "the quantizer does not fit the catalyzer");
  require(!decoder || (!catalyzer->projected && decoder->din() == scanner->dim && decoder->dout == catalyzer->din()), "the decoder does not fit");
  require(weight >= 0 && weight <= 1, "the decoder's weight is out of range");
  const Metric kind = metric == "l2" ? Metric::l2 : metric == "cosine" ? Metric::cosine : Metric::ip;
  new (self) Engine{kind, max_norm, linear, catalyzer, decoder, weight, scanner};
}

void run(const Engine& engine, const View& view, const Floats& queries, const Request& request, int threads) {
  require_shape(queries, request.n_queries, engine.dim());
  require(request.k && request.n_candidates && view.scanner == engine.scanner && (!request.decode || engine.decoder),
          "the request does not fit the engine");
  require(!view.n_cells || (request.reach.cells && request.reach.cells <= view.n_cells), "there are not so many cells");
  if (const Router* router = view.router)
    require(router->din() == (router->of_inputs ? engine.catalyzer->din() : engine.scanner->dim), "the cells do not fit the engine");
  Workers workers(threads, check_signals);
  const nb::gil_scoped_release released;
  engine.search(request, workers);
}

void search(const Engine& engine, const View& view, std::size_t n_candidates, std::size_t n_probes, std::size_t least_rows,
            std::size_t usual_rows, std::size_t rescored, bool decode, float early_stop, const std::string& kernel,
            Floats queries, Array<float, 2> distances, Array<std::int64_t, 2> labels,
            std::optional<Array<std::int64_t, 2>> places, int threads) {
  const std::size_t n = distances.shape(0), k = distances.shape(1);
  require_shape(labels, n, k);
  if (places) require_shape(*places, n, k);
  run(engine, view, queries,
      {view.segments, view.router, queries.data(), n, k, n_candidates, {n_probes, least_rows, usual_rows}, std::max(n_candidates, rescored),
       decode, early_stop, isa_named(kernel), distances.data(), labels.data(), data_or_null(places)},
      threads);
}

// The first half of a search. It returns (limits, cells): query q probes cells[limits[q]:limits[q + 1]].
nb::tuple route(const Engine& engine, const View& view, std::size_t n_probes, std::size_t least_rows, std::size_t usual_rows,
                const std::string& kernel, Floats queries, int threads) {
  std::vector<std::vector<std::int32_t>> routed(queries.shape(0));
  run(engine, view, queries,
      {view.segments, view.router, queries.data(), routed.size(), 1, 1, {n_probes, least_rows, usual_rows}, 1, false, 0,
       isa_named(kernel), nullptr, nullptr, nullptr, routed.data()},
      threads);
  std::vector<std::int64_t> limits{0};
  std::vector<std::int32_t> cells;
  for (const auto& own : routed) {
    cells.insert(cells.end(), own.begin(), own.end());
    limits.push_back(cells.size());
  }
  return nb::make_tuple(to_numpy(std::move(limits)), to_numpy(std::move(cells)));
}

// The second half, without the decoder. With no `cells` it probes all.
void shortlist(const Engine& engine, const View& view, Optional<std::int64_t> limits, Optional<std::int32_t> cells,
               const std::string& kernel, Floats queries, Array<float, 2> distances, Array<std::int64_t, 2> labels,
               Array<std::int64_t, 2> places, Array<double, 2> scores, int threads) {
  const std::size_t n = distances.shape(0), k = distances.shape(1);
  require_shape(labels, n, k);
  require_shape(places, n, k);
  require_shape(scores, n, k);
  std::vector<std::vector<std::int32_t>> probed;
  if (cells) {
    require(limits && limits->size() == n + 1 && view.n_cells, "the cells do not fit the queries");
    const std::int64_t* ends = limits->data();
    const std::int32_t* all = cells->data();
    require(!ends[0] && std::is_sorted(ends, ends + n + 1) && std::size_t(ends[n]) == cells->size(), "the limits do not fit the cells");
    require(std::all_of(all, all + ends[n], [&](std::size_t cell) { return cell < view.n_cells; }), "there is no such cell");
    for (std::size_t q = 0; q < n; ++q) probed.emplace_back(all + ends[q], all + ends[q + 1]);
  }
  run(engine, view, queries,
      {view.segments, view.router, queries.data(), n, k, k, {view.n_cells, 0}, k, false, 0, isa_named(kernel), distances.data(),
       labels.data(), places.data(), nullptr, cells ? probed.data() : nullptr, scores.data()},
      threads);
}

void require_scales(double unit, const Lengths& lengths) {
  require(unit > 1e-60 && unit < 1e60, "a scale is out of range");
  require(!lengths || (lengths->first > 0 && lengths->first <= lengths->second), "the lengths are out of range");
}

void make_mixture(trellis::Mixture* self, const std::vector<std::pair<const trellis::Ring*, double>>& rings,
                  const std::vector<std::pair<Panels, std::size_t>>& given_bases, Floats means, Array<const std::int32_t, 1> owners,
                  Values scales, Values gains, bool listed, Lengths lengths) {
  for (const auto& [ring, unit] : rings) require_scales(unit, lengths);
  require_shape(means, owners.size(), means.shape(1));
  std::vector<trellis::Basis> bases;
  for (const auto& [axes, ring] : given_bases) {
    const auto& [panels, top, unit] = axes;
    bases.push_back({{panels.data(), panels.data() + panels.size()}, top, unit, ring});
  }
  new (self) trellis::Mixture(rings, std::move(bases), means.data(), means.shape(1), {owners.data(), owners.size()},
                              {scales.data(), scales.size()}, {gains.data(), gains.size()}, listed, lengths);
}

}  // namespace

void bind_engine(nb::module_& m) {
  nb::class_<Scanner>(m, "Scanner");
  m.def("lattice_scanner", lattice_scanner, nb::keep_alive<0, 1>());
  m.def("staged_scanner", staged_scanner, nb::keep_alive<0, 1>());
  m.def("trellis_scanner", [](const trellis::Ring& ring, double unit, Lengths lengths, bool products) {
    require_scales(unit, lengths);
    return trellis_scanner(ring, unit, lengths, products);
  }, "ring"_a, "unit"_a, "lengths"_a.none(), "products"_a, nb::keep_alive<0, 1>());
  m.def("residual_scanner", [](const trellis::Ring& ring, double unit, Floats centroids, Lengths lengths, bool products) {
    require_scales(unit, lengths);
    require(centroids.shape(0) && centroids.shape(1) == std::size_t(ring.dim), "the centroids have the wrong shape");
    return residual_scanner(ring, unit, centroids.data(), centroids.shape(0), lengths, products);
  }, "ring"_a, "unit"_a, "centroids"_a, "lengths"_a.none(), "products"_a, nb::keep_alive<0, 1>());
  m.def("head_scanner", [](const trellis::Ring* ring, double unit, Array<const float, 3> codewords, Lengths lengths, bool products,
                           std::optional<Floats> centroids) {
    require_scales(unit, lengths);
    require(!centroids || centroids->shape(1) == codewords.shape(2), "the centroids have the wrong shape");
    const std::span<const float> values(data_or_null(centroids), centroids ? centroids->size() : 0);
    return head_scanner(ring, unit, codewords.data(), codewords.shape(0), codewords.shape(1), codewords.shape(2), values, lengths, products);
  }, "ring"_a.none(), "unit"_a, "codewords"_a, "lengths"_a.none(), "products"_a, "centroids"_a.none(), nb::keep_alive<0, 1>());
  nb::class_<trellis::Mixture>(m, "Mixture")
      .def("__init__", make_mixture, "rings"_a, "bases"_a, "means"_a, "owners"_a, "scales"_a, "gains"_a, "listed"_a, "lengths"_a.none(),
           nb::keep_alive<1, 2>());
  m.def("mixture_scanner", mixture_scanner, nb::keep_alive<0, 1>());
  nb::class_<Network>(m, "Network")
      .def("__init__", make_network, "mean"_a, "scale"_a, "layers"_a, "skip"_a.none(), "integers"_a.none(),
           "projected"_a.none(), nb::keep_alive<1, 6>());
  nb::class_<Router>(m, "Router")
      .def("__init__", make_router, nb::keep_alive<1, 2>())
      .def("__init__", make_grouped_router, nb::keep_alive<1, 2>());
  nb::class_<View>(m, "View")
      .def(nb::init<const Scanner*, const Router*, std::vector<View::Arrays>>(), "scanner"_a, "router"_a.none(), "segments"_a,
           nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>());
  nb::class_<Engine>(m, "Engine")
      .def("__init__", make_engine, "catalyzer"_a, "decoder"_a.none(), "scanner"_a, "metric"_a, "max_norm"_a, "linear"_a,
           "weight"_a, nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>())
      .def("search", search, "view"_a, "n_candidates"_a, "n_probes"_a, "least_rows"_a, "usual_rows"_a, "rescored"_a, "decode"_a,
           "early_stop"_a, "kernel"_a, "queries"_a, "distances"_a.noconvert(), "labels"_a.noconvert(),
           "places"_a.noconvert().none(), "threads"_a)
      .def("route", route, "view"_a, "n_probes"_a, "least_rows"_a, "usual_rows"_a, "kernel"_a, "queries"_a, "threads"_a)
      .def("shortlist", shortlist, "view"_a, "limits"_a.none(), "cells"_a.none(), "kernel"_a, "queries"_a,
           "distances"_a.noconvert(), "labels"_a.noconvert(), "places"_a.noconvert(), "scores"_a.noconvert(), "threads"_a);
}

}  // namespace catalyst
