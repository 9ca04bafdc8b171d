// The Python face of the two stages (../stages.py), and of the code that a search takes (../code.py).
#include "native/binding.hpp"
#include "search.hpp"

namespace catalyst {
namespace {

using namespace staged;

template <typename T>
using Values = Array<const T, 1>;
constexpr std::size_t kRowsPerTask = 256, kMostAxes = 4096;

template <typename T>
std::span<const T> span_of(const Values<T>& array) { return {array.data(), array.size()}; }

template <typename T>
std::vector<T> copy_of(const Values<T>& array, std::size_t size) {
  require(array.size() == size, "an array has the wrong size");
  return {array.data(), array.data() + size};
}

void encode_first(const First& first, Floats rows, Array<std::uint8_t, 2> codes, int threads) {
  require_shape(rows, codes.shape(0), first.dim), require_shape(codes, rows.shape(0), first.size);
  for_parts(rows.shape(0), kRowsPerTask, threads, [&](std::size_t begin, std::size_t end) {
    for (std::size_t r = begin; r < end; ++r) first.encode(rows.data() + r * first.dim, codes.data() + r * first.size);
  });
}

void encode_second(const Second& second, Floats rows, Array<std::uint8_t, 2> codes, int threads) {
  require_shape(rows, codes.shape(0), second.dim), require_shape(codes, rows.shape(0), second.size);
  for_parts(rows.shape(0), kRowsPerTask, threads, [&](std::size_t begin, std::size_t end) {
    second.encode(rows.data() + begin * second.dim, end - begin, codes.data() + begin * second.size);
  });
}

template <typename Stage>
void decode(const Stage& stage, Codes codes, Array<float, 2> rows, int threads) {
  require_shape(rows, codes.shape(0), stage.dim), require_shape(codes, rows.shape(0), stage.size);
  for_parts(rows.shape(0), kRowsPerTask, threads, [&](std::size_t begin, std::size_t end) {
    for (std::size_t r = begin; r < end; ++r) stage.decode(codes.data() + r * stage.size, rows.data() + r * stage.dim);
  });
}

void make_centroids(Centroids* self, Array<const std::int8_t, 2> levels, Values<float> scales, Values<float> offsets,
                  Values<float> rates, float probe_decay) {
  const std::size_t n = levels.shape(0);
  require(n && levels.shape(1) && levels.shape(1) <= kMostAxes, "the centroids have the wrong shape");
  require(scales.size() == n && offsets.size() == n && rates.size() == n, "an array has the wrong size");
  new (self) Centroids(levels.data(), levels.shape(1), span_of(scales), span_of(offsets), span_of(rates), probe_decay);
}

void centroid_products(const Centroids& centroids, Floats rows, Array<float, 2> products, const std::string& kernel, int threads) {
  require(rows.shape(1) >= centroids.dim, "the rows are too narrow");
  require_shape(products, rows.shape(0), centroids.size);
  const Kernel& own = kernel_for(isa_named(kernel));
  for_parts(rows.shape(0), kRowsPerTask / 4, threads, [&](std::size_t begin, std::size_t end) {
    Centroids::Scratch scratch;
    for (std::size_t r = begin; r < end; ++r)
      centroids.products(own, rows.data() + r * rows.shape(1), products.data() + r * centroids.size, scratch);
  });
}

void make_code(Code* self, const First* first, const Second* second, const Centroids* centroids, Values<float> mean,
               Values<float> origin, Values<std::int32_t> axes, Values<float> scales, Values<double> origin_products,
               bool scaled, bool products) {
  const std::size_t dim = mean.size(), n_cells = centroids ? centroids->size : 0;
  require(first->dim <= dim && (!centroids || centroids->dim <= dim), "the stages have different dimensions");
  for (const std::int32_t axis : span_of(axes)) require(axis >= 0 && std::size_t(axis) < dim, "an axis is out of range");
  new (self) Code{dim, first, second, copy_of(mean, dim), copy_of(origin, dim), copy_of(axes, second->dim),
                  copy_of(scales, second->dim), centroids, n_cells, copy_of(origin_products, std::max<std::size_t>(n_cells, 1)),
                  Aligned<float>(2 * first->size * kEntries), scaled, products};
  std::vector<std::uint8_t> unused(self->origin_tables.size());
  kPortableKernel.fill_tables(*first, origin.data(), self->origin_tables.data(), unused.data());
}

}  // namespace

void bind_staged(nb::module_& m) {
  nb::class_<First>(m, "First")
      .def("__init__", [](First* self, std::size_t size, Values<std::int32_t> nibbles, Floats codewords, Values<float> importance) {
        new (self) First(size, span_of(nibbles), {codewords.data(), codewords.size()}, span_of(importance));
      })
      .def("encode", encode_first, "rows"_a, "codes"_a.noconvert(), "threads"_a)
      .def("decode", decode<First>, "codes"_a, "rows"_a.noconvert(), "threads"_a);
  nb::class_<Second>(m, "Second")
      .def("__init__", [](Second* self, Values<std::uint8_t> depths, Values<std::int32_t> bends, Values<float> importance) {
        new (self) Second(span_of(depths), span_of(bends), span_of(importance));
      })
      .def("encode", encode_second, "rows"_a, "codes"_a.noconvert(), "threads"_a)
      .def("decode", decode<Second>, "codes"_a, "rows"_a.noconvert(), "threads"_a);
  nb::class_<Centroids>(m, "Centroids")
      .def("__init__", make_centroids)
      .def("products", centroid_products, "rows"_a, "products"_a.noconvert(), "kernel"_a, "threads"_a);
  nb::class_<Code>(m, "StagedCode")
      .def("__init__", make_code, "first"_a, "second"_a, "centroids"_a.none(), "mean"_a, "origin"_a, "axes"_a, "scales"_a,
           "origin_products"_a, "scaled"_a, "products"_a, nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>());
}

}  // namespace catalyst
