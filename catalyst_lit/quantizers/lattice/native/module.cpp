// The Python face of the extension. It checks every shape itself and releases the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <memory>
#include <optional>

#include "scan.hpp"

namespace nb = nanobind;
using namespace nb::literals;
using namespace lattice;

namespace {

template <typename T, std::size_t N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
using Floats = Array<const float, 2>;
using Codes = Array<const std::uint8_t, 2>;

void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

template <typename A>
void require_shape(const A& array, std::size_t rows, std::size_t columns) {
  require(array.shape(0) == rows && array.shape(1) == columns, "an array has the wrong shape");
}

void check_signals() {
  const nb::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw nb::python_error();
}

// Calls action(first row, row count, scratch) for every block of n rows, in parallel.
template <typename Action>
void for_blocks(const Codec& codec, std::size_t n, int threads, Action action) {
  constexpr std::size_t kRows = 8 * kBlock;
  Workers workers(threads, check_signals);
  const nb::gil_scoped_release released;
  workers.run((n + kRows - 1) / kRows, [&](std::size_t task) {
    Codec::Scratch scratch = codec.scratch();
    for (std::size_t at = task * kRows; at < std::min(n, (task + 1) * kRows); at += kBlock)
      action(at, static_cast<int>(std::min<std::size_t>(kBlock, n - at)), scratch);
  });
}

void nearest(const Codec& codec, Floats y, Array<std::int8_t, 2> points, const std::string& name,
             int threads) {
  const std::size_t dim = codec.dim();
  require_shape(y, points.shape(0), dim);
  require_shape(points, y.shape(0), dim);
  const Kernel& kernel = kernel_named(name);
  for_blocks(codec, y.shape(0), threads, [&](std::size_t at, int n, Codec::Scratch&) {
    kernel.nearest(codec.atoms(), y.data() + at * dim, n, points.data() + at * dim);
  });
}

void encode(const Codec& codec, Floats y, Array<std::uint8_t, 2> codes, const std::string& name,
            int threads) {
  require_shape(y, codes.shape(0), codec.dim());
  require_shape(codes, y.shape(0), codec.code_size());
  const Kernel& kernel = kernel_named(name);
  for_blocks(codec, y.shape(0), threads, [&](std::size_t at, int n, Codec::Scratch& scratch) {
    std::vector<std::int8_t> points(n * codec.dim());
    kernel.nearest(codec.atoms(), y.data() + at * codec.dim(), n, points.data());
    codec.encode(points.data(), n, codes.data() + at * codec.code_size(), scratch);
  });
}

void decode(const Codec& codec, Codes codes, Array<std::int8_t, 2> points, int threads) {
  const int dim = codec.dim();
  require_shape(codes, points.shape(0), codec.code_size());
  require_shape(points, codes.shape(0), dim);
  for_blocks(codec, codes.shape(0), threads, [&](std::size_t at, int n, Codec::Scratch& scratch) {
    std::vector<std::uint32_t> block(codec.block_words());
    codec.decode(codes.data() + at * codec.code_size(), n, block.data(), scratch);
    const auto* bytes = reinterpret_cast<const std::uint8_t*>(block.data());
    std::int8_t* out = points.data() + at * dim;
    for (int i = 0; i < n; ++i)
      for (int j = 0; j < dim; ++j)
        *out++ = static_cast<std::int8_t>(bytes[4 * (j / 4 * kBlock + i) + j % 4] - kBias);
  });
}

void unpack(const Codec& codec, Codes codes, Array<std::uint32_t, 2> blocks, int threads) {
  require(codes.shape(1) == codec.code_size(), "the codes have the wrong size");
  require_shape(blocks, (codes.shape(0) + kBlock - 1) / kBlock, codec.block_words());
  for_blocks(codec, codes.shape(0), threads, [&](std::size_t at, int n, Codec::Scratch& scratch) {
    codec.decode(codes.data() + at * codec.code_size(), n,
                 blocks.data() + at / kBlock * codec.block_words(), scratch);
  });
}

nb::object to_numpy(std::vector<std::int64_t> values) {
  auto kept = std::make_unique<std::vector<std::int64_t>>(std::move(values));
  kept->reserve(1);  // an empty array needs an address too
  const nb::capsule owner(kept.get(), [](void* p) noexcept {
    delete static_cast<std::vector<std::int64_t>*>(p);
  });
  auto* data = kept.release();
  return nb::cast(nb::ndarray<nb::numpy, std::int64_t>(data->data(), {data->size()}, owner));
}

nb::tuple scan_codes(const Codec& codec, Codes codes, Floats queries, std::size_t k,
                     std::optional<Array<const std::int64_t, 1>> floors,
                     std::optional<Array<const std::int64_t, 1>> labels,
                     std::optional<Array<const std::int64_t, 3>> spans,
                     std::optional<Array<const std::uint32_t, 2>> blocks, const std::string& name,
                     int threads) {
  const std::size_t n = codes.shape(0), nq = queries.shape(0);
  require_shape(codes, n, codec.code_size());
  require_shape(queries, nq, codec.dim());
  require(k >= 1, "k must be at least 1");
  require(!floors || floors->shape(0) == nq, "there must be one floor per query");
  require(!labels || labels->shape(0) == n, "there must be one label per code");
  require(!spans || (spans->shape(0) == nq && spans->shape(1) && spans->shape(2) == 2),
          "the spans have the wrong shape");
  if (blocks) require_shape(*blocks, (n + kBlock - 1) / kBlock, codec.block_words());
  const auto data = [](const auto& array) { return array ? array->data() : nullptr; };
  const Search search = {codes.data(), n,  data(blocks), data(labels), queries.data(), nq,
                         data(floors), data(spans), spans ? spans->shape(1) : 0, std::min(k, n + 1)};
  const Kernel& kernel = kernel_named(name);
  Workers workers(threads, check_signals);
  std::vector<std::int64_t> limits{0}, scores, rows;
  {
    const nb::gil_scoped_release released;
    const auto results = scan(codec, kernel, search, workers);
    for (const auto& matches : results) limits.push_back(limits.back() + matches.size());
    scores.reserve(limits.back());
    rows.reserve(limits.back());
    for (const auto& matches : results)
      for (const Match& match : matches) scores.push_back(match.score), rows.push_back(match.row);
  }
  return nb::make_tuple(to_numpy(std::move(limits)), to_numpy(std::move(scores)),
                        to_numpy(std::move(rows)));
}

void make_decoder(Decoder* self, const std::vector<Floats>& weights,
                  const std::vector<Array<const float, 1>>& biases, std::optional<Floats> skip) {
  require(!weights.empty() && weights.size() == biases.size(), "each layer needs its biases");
  const auto add = [](const Floats& w, const float* bias, auto& forward, auto& backward) {
    const std::size_t out = w.shape(0), in = w.shape(1);
    require(out && in && out <= kMaxWidth && in <= kMaxWidth, "a layer's size is out of range");
    require(std::all_of(w.data(), w.data() + w.size(), [](float v) { return std::isfinite(v); }),
            "a weight is not finite");
    forward.emplace_back(w.data(), bias, int(out), int(in), false);
    backward.emplace_back(w.data(), nullptr, int(in), int(out), true);
  };
  Decoder decoder;
  for (std::size_t l = 0; l < weights.size(); ++l) {
    require_shape(weights[l], biases[l].shape(0), weights[l ? l - 1 : 0].shape(l ? 0 : 1));
    add(weights[l], biases[l].data(), decoder.layers, decoder.backward);
  }
  if (skip) {
    require_shape(*skip, decoder.dout(), decoder.din());
    add(*skip, nullptr, decoder.skip, decoder.skip);
  }
  new (self) Decoder(std::move(decoder));
}

void run_decoder(const Decoder& decoder, const Decoding& job, const std::string& name, int threads) {
  constexpr std::size_t kRows = 16 * kBatch;
  const Kernel& kernel = kernel_named(name);
  Workers workers(threads, check_signals);
  const nb::gil_scoped_release released;
  workers.run((job.last + kRows - 1) / kRows, [&](std::size_t task) {
    Decoding part = job;
    part.first = task * kRows, part.last = std::min(job.last, part.first + kRows);
    kernel.run_decoder(decoder, part);
  });
}

void decoder_errors(const Decoder& decoder, Array<const std::int8_t, 3> points, float unit,
                    Floats targets, Array<float, 2> errors, const std::string& name, int threads) {
  require(points.shape(2) == std::size_t(decoder.din()), "the points have the wrong width");
  require_shape(targets, points.shape(0), decoder.dout());
  require_shape(errors, points.shape(0), points.shape(1));
  run_decoder(decoder, {points.data(), nullptr, unit, targets.data(), points.shape(1), 0,
                        errors.size(), errors.data(), nullptr}, name, threads);
}

void decoder_gradients(const Decoder& decoder, Floats vectors, Floats targets,
                       Array<float, 2> gradients, const std::string& name, int threads) {
  const std::size_t n = vectors.shape(0);
  require_shape(vectors, n, decoder.din());
  require_shape(targets, n, decoder.dout());
  require_shape(gradients, n, decoder.din());
  run_decoder(decoder, {nullptr, vectors.data(), 0, targets.data(), 1, 0, n, nullptr, gradients.data()},
              name, threads);
}

}  // namespace

NB_MODULE(_native, m) {
  m.attr("BLOCK") = kBlock;
  m.def("kernels", [] {
    std::vector<std::string> names;
    for (const Kernel* kernel : available_kernels()) names.push_back(kernel->name);
    return names;
  });
  nb::class_<Codec>(m, "Codec")
      .def(nb::init<int, int>(), "dim"_a, "r2"_a)
      .def_prop_ro("code_size", &Codec::code_size)
      .def_prop_ro("block_words", &Codec::block_words)
      .def("nearest", nearest, "y"_a, "points"_a.noconvert(), "kernel"_a, "threads"_a)
      .def("encode", encode, "y"_a, "codes"_a.noconvert(), "kernel"_a, "threads"_a)
      .def("decode", decode, "codes"_a, "points"_a.noconvert(), "threads"_a)
      .def("unpack", unpack, "codes"_a, "blocks"_a.noconvert(), "threads"_a)
      .def("scan", scan_codes, "codes"_a, "queries"_a, "k"_a, "floors"_a.none(), "labels"_a.none(),
           "spans"_a.none(), "blocks"_a.none(), "kernel"_a, "threads"_a);
  nb::class_<Decoder>(m, "Decoder")
      .def("__init__", make_decoder, "weights"_a, "biases"_a, "skip"_a.none())
      .def("errors", decoder_errors, "points"_a, "unit"_a, "targets"_a, "errors"_a.noconvert(),
           "kernel"_a, "threads"_a)
      .def("gradients", decoder_gradients, "vectors"_a, "targets"_a, "gradients"_a.noconvert(),
           "kernel"_a, "threads"_a);
}
