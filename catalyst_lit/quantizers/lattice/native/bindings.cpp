// The Python face of the lattice.
#include "native/binding.hpp"
#include "scan.hpp"

using namespace lattice;

namespace {

// Calls action(first row, row count, scratch) for every block of n rows, in parallel.
template <typename Action>
void for_blocks(const Codec& codec, std::size_t n, int threads, Action action) {
  for_parts(n, 8 * kBlock, threads, [&](std::size_t first, std::size_t last) {
    Codec::Scratch scratch = codec.scratch();
    for (std::size_t at = first; at < last; at += kBlock)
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
  const Search search = {codes.data(), n, data_or_null(blocks), {data_or_null(labels)}, queries.data(), nq,
                         data_or_null(floors), data_or_null(spans), spans ? spans->shape(1) : 0,
                         std::min(k, n + 1)};
  const Kernel& kernel = kernel_named(name);
  return scan_to_numpy(threads, [&](Workers& workers) { return scan(codec, kernel, search, workers); });
}

}  // namespace

void catalyst::bind_lattice(nb::module_& m) {
  m.attr("BLOCK") = kBlock;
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
}
