// Every kernel that this CPU runs must give the portable kernel's codes and results.
#include <cstdio>
#include <cstdlib>
#include <random>
#include <string>
#include <tuple>

#include "quantizers/lattice/native/scan.hpp"
#include "quantizers/staged/native/centroids.hpp"
#include "quantizers/trellis/native/mixture_scan.hpp"
#include "quantizers/trellis/native/scan.hpp"

using namespace catalyst;

namespace {

using Record = std::vector<double>;  // all that a kernel gave

std::vector<float> gaussian(std::mt19937& random, std::size_t n) {
  std::vector<float> values(n);
  for (float& value : values) value = std::normal_distribution<float>()(random);
  return values;
}

template <typename Results>
void append(Record& record, const Results& results) {
  for (const auto& matches : results)
    for (const auto& match : matches) record.push_back(double(match.score)), record.push_back(double(match.row));
}

Record run_trellis(Isa isa, const trellis::Kernel& kernel) {
  using namespace trellis;
  Record record;
  std::mt19937 random(0);
  Workers workers(2, [] {});
  for (int round = 0; round < 12; ++round) {
    const std::size_t n_steps = 16 + random() % 70 + 90 * (round % 3 == 0), n_rows = 45, n_codes = 6000 + random() % 64;
    std::vector<std::uint8_t> shape, boxes(kKinds * kEntries);
    std::size_t dim = round % 3;
    for (std::size_t t = 0; t < n_steps; ++t) {
      shape.push_back(round < 2 ? 2 : 2 + random() % 3), shape.push_back(1 + random() % 4);
      dim += shape.back();
    }
    for (int kind = 0; kind < kKinds; ++kind) {
      std::uint8_t* box = &boxes[kind * kEntries];
      for (int n = 1; n < kEntries; ++n)
        box[n] = n & (n - 1) ? box[n & -n] ^ box[n & (n - 1)] : random() % (kind == 2 ? kMaxEntries : kEntries);
    }
    std::vector<std::int32_t> points;
    std::vector<std::uint16_t> levels;
    for (const float value : gaussian(random, dim * kMaxEntries))
      points.push_back(int(value * 4096)), levels.push_back(std::uint16_t(value * 40 + 400));
    const Ring ring(shape.data(), n_steps, boxes.data(), points.data(), dim);

    const std::vector<float> origin(dim, -10), top(dim, 800), rows = gaussian(random, n_rows * dim);
    std::vector<std::uint8_t> codes(n_rows * ring.size), planes((n_codes / kBlock + 1) * ring.size * kBlock);
    kernel.encode(ring, {origin.data(), top.data(), levels.data(), 40, 40, 1 + round % 4}, rows.data(), n_rows, codes.data());
    record.insert(record.end(), codes.begin(), codes.end());

    const std::size_t dout = 1 + random() % 70;
    std::vector<std::uint16_t> panels(3 * kAxesPerPanel * (dim + 1));
    for (auto& weight : panels) weight = std::uint16_t(random());
    std::vector<float> outputs(n_rows * dout);
    for (const std::size_t n : {n_rows, std::size_t{1}})
      kernel.project({dim, dout, gaussian(random, dim).data(), panels.data(), 9000, 1e-8f}, rows.data(), n, outputs.data());
    record.insert(record.end(), outputs.begin(), outputs.end());
    const std::int32_t listed[] = {2, 0};
    std::vector<std::int32_t> keys(2 * kAxesPerPanel);
    const std::vector<float> biases = gaussian(random, 3 * kAxesPerPanel);
    kernel.panel_keys({dim, biases.size(), origin.data(), panels.data(), 9000, 1e-8f}, biases.data(), rows.data(), listed, 2, keys.data());
    record.insert(record.end(), keys.begin(), keys.end());

    for (auto& byte : planes) byte = std::uint8_t(random());
    Scoring scoring = {std::nullopt, 1.0 / 4096, 0.5};
    if (round % 2) scoring.sphere.emplace(3000 * std::sqrt(dim), 5000 * std::sqrt(dim));
    for (const std::size_t nq : {1, 9})
      append(record, scan(ring, kernel, {planes.data(), n_codes, {}, rows.data(), nq, scoring, nullptr, nullptr, 0, 10}, workers));

    const std::int64_t offsets[] = {0, 3, 150, 150, 2500, std::int64_t(n_codes)};
    const std::int32_t cells[] = {1, 0, 4, 2, 3};
    std::optional<std::pair<double, double>> lengths;
    if (round % 2) lengths.emplace(1.1 * std::sqrt(dim), 1.8 * std::sqrt(dim));
    const Residuals residuals(ring, 1.0 / 4096, rows.data() + dim, std::size(cells), lengths);
    const Segment segment = {planes.data(), n_codes, {}, offsets, nullptr};
    append(record, std::vector<std::vector<Found>>{CellScan(residuals, isa, 0.5).run(rows.data(), cells, {&segment, 1}, 10)});

    const std::pair<const Ring*, double> rings[] = {{&ring, 1.0 / 4096}};
    Basis basis = {Aligned<std::uint16_t>((dim + kAxesPerPanel - 1) / kAxesPerPanel * kAxesPerPanel * (dim + dim % 2)), 9000, 1e-7f, 0};
    for (auto& weight : basis.panels) weight = std::uint16_t(random() % 256 - 128);
    const std::int32_t owners[] = {0, 0, 0, 0, 0};
    const float scales[] = {1, 0.5f, 2, 1, 1}, gains[] = {0.7f, 0.9f, 1.1f, 1.4f};
    const Mixture mixture(rings, {basis}, rows.data() + dim, dim, owners, scales, {gains, ring.padding < 2 ? 1u : 4u}, true, lengths);
    append(record, std::vector<std::vector<Found>>{MixtureScan(mixture, isa, 0.5).in_lists(rows.data(), cells, {&segment, 1}, 10)});
  }
  return record;
}

Record run_lattice(const lattice::Kernel& kernel) {
  using namespace lattice;
  Record record;
  std::mt19937 random(0);
  Workers workers(2, [] {});
  for (const auto& [dim, r2] : {std::pair{24, 79}, {7, 2000}, {70, 30}}) {
    const Codec codec(dim, r2);
    const std::size_t n = 18 * kBlock;  // enough for a lone query to screen them
    const std::vector<float> rows = gaussian(random, n * dim);
    std::vector<std::uint8_t> codes(n * codec.code_size());
    std::vector<std::int8_t> points(kBlock * dim);
    Codec::Scratch scratch = codec.scratch();
    for (std::size_t at = 0; at < n; at += kBlock) {
      kernel.nearest(codec.atoms(), &rows[at * dim], kBlock, points.data());
      codec.encode(points.data(), kBlock, &codes[at * codec.code_size()], scratch);
    }
    record.insert(record.end(), codes.begin(), codes.end());
    for (const std::size_t nq : {1, 9})
      append(record, scan(codec, kernel, {codes.data(), n, nullptr, {}, rows.data(), nq, nullptr, nullptr, 0, 20}, workers));
  }
  return record;
}

Record run_staged(const staged::Kernel& kernel) {
  using namespace staged;
  Record record;
  std::mt19937 random(0);
  const auto random_bytes = [&](std::size_t n) {
    std::vector<std::uint8_t> bytes(n);
    for (auto& byte : bytes) byte = std::uint8_t(random());
    return bytes;
  };
  for (const auto& [dim, planes, n_cells] : {std::tuple{3, 4, 1}, {77, 12, 70}, {1100, 256, 129}}) {
    const std::vector<float> query = gaussian(random, dim), ones(std::max(dim, n_cells), 1);
    const std::span<const float> by_cell(ones.data(), n_cells), by_axis(ones.data(), dim);
    std::vector<float> products(std::max<std::size_t>(n_cells, 2 * planes * kEntries));
    Centroids::Scratch scratch;
    const Centroids centroids(reinterpret_cast<std::int8_t*>(random_bytes(dim * n_cells).data()), dim, by_cell, by_cell, by_cell, 0);
    centroids.products(kernel, query.data(), products.data(), scratch);
    record.insert(record.end(), products.begin(), products.end());

    std::vector<std::int32_t> nibbles(dim);
    for (auto& nibble : nibbles) nibble = random() % (2 * planes);
    std::vector<std::uint8_t> tables(2 * planes * kEntries);
    const First first(planes, nibbles, gaussian(random, dim * kEntries), by_axis);
    const float unit = kernel.fill_tables(first, query.data(), products.data(), tables.data());
    const std::size_t n_blocks = 90, stride = block_bytes(planes);
    std::vector<std::uint8_t> blocks = random_bytes(n_blocks * stride);
    for (std::size_t b = 1; b <= n_blocks; ++b)
      std::memcpy(&blocks[b * stride - kBlock * sizeof(float)], gaussian(random, kBlock).data(), kBlock * sizeof(float));
    std::vector<std::int32_t> keys(n_blocks * kBlock), places(keys.size());
    kernel.scan({std::size_t(planes), tables.data(), unit}, blocks.data(), n_blocks, 0.25f, keys.data(),
                blocks.data(), blocks.data() + stride);
    record.insert(record.end(), keys.begin(), keys.end());
    for (auto& key : keys) key >>= 20;  // for ties
    Selection selection;
    for (const std::size_t count : {1, 37, 300, 1440}) {
      kernel.smallest(keys.data(), keys.size(), count, places.data(), selection);
      record.insert(record.end(), places.begin(), places.begin() + count);
    }

    std::vector<std::uint8_t> depths(dim);
    for (int axis = 0; axis < dim; ++axis) depths[axis] = std::uint8_t(kMaxDepth - axis * kMaxDepth / dim);
    const Second second(depths, std::vector<std::int32_t>{0, 900, 1500, 2000, 2300, 2600, 3000, 3072}, by_axis);
    std::vector<std::uint16_t> weights(second.steps.size());
    kernel.set_levels(query.data(), dim, 8191, weights.data());
    for (int round = 0; round < 20; ++round)
      record.push_back(double(kernel.second_product(second, weights.data(), random_bytes(second.size + 7).data())));
  }
  return record;
}

void expect_same(const std::string& name, const Record& found, const Record& expected) {
  if (found != expected) {
    std::fprintf(stderr, "%s differs from the portable kernel\n", name.c_str());
    std::exit(1);
  }
  std::printf("%s: %zu values agree with the portable kernel\n", name.c_str(), found.size());
}

}  // namespace

int main() {
  const Record trellis = run_trellis(Isa::portable, trellis::kPortableKernel), lattice = run_lattice(lattice::kPortableKernel);
  for (const Isa isa : available_isas()) {
    if (isa == Isa::portable) continue;
    const std::string name = name_of(isa);
    expect_same(name + ", trellis", run_trellis(isa, trellis::kernel_for(isa)), trellis);
    expect_same(name + ", two stages", run_staged(staged::kernel_for(isa)), run_staged(staged::kPortableKernel));
    expect_same(name + ", lattice", run_lattice(lattice::kernel_named(name)), lattice);
#ifdef CATALYST_X86
    if (isa == Isa::avx512) expect_same("avx512 without GFNI, trellis", run_trellis(isa, trellis::kAvx512Kernel), trellis);
#endif
  }
}
