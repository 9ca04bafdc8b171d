#include "head_scan.hpp"

#include <limits>

#include "head_search.hpp"

namespace trellis {
namespace {

constexpr double kNoFloor = -std::numeric_limits<double>::infinity();

// Appends `count` rows to `padded`, each filled up with zeros to `width`. Returns the greatest length.
double append_rows(std::vector<float>& padded, const float* rows, std::size_t count, std::size_t dim, std::size_t width) {
  double longest = 0;
  for (std::size_t r = 0; r < count; ++r) {
    padded.resize(padded.size() + width);
    float* row = &padded[padded.size() - width];
    std::copy_n(rows + r * dim, dim, row);
    longest = std::max(longest, products_of(row, row, width).square);
  }
  return std::sqrt(longest);
}

}  // namespace

HeadCodes::HeadCodes(const Ring* ring, double unit, const float* given, std::size_t n_codebooks, std::size_t n_codewords,
                     std::size_t dim, std::span<const float> given_centroids, UsualLengths lengths)
    : dim(dim), width((dim + Residuals::kLanes - 1) / Residuals::kLanes * Residuals::kLanes), n_codebooks(n_codebooks),
      n_codewords(n_codewords), tail_size(ring ? ring->size : 0), size(tail_size + n_codebooks + (n_codewords > kCodewords)), lengths(lengths) {
  const bool of_bytes = n_codewords == kCodewords && n_codebooks && n_codebooks <= kMaxCodebooks;
  const bool one_large = n_codebooks == 1 && n_codewords > kCodewords && n_codewords <= 1 << 16 && std::has_single_bit(n_codewords);
  if (!(of_bytes || one_large) || !dim || dim > std::size_t{kMaxDim} || (ring && std::size_t(ring->dim) != dim))
    throw std::invalid_argument("the codewords have the wrong shape");
  if (ring) reach = tail.emplace(*ring, unit, std::vector<float>(dim).data(), 1, std::nullopt).reach;
  for (std::size_t codebook = 0; codebook < n_codebooks; ++codebook) reach += append_rows(codewords, given + codebook * n_codewords * dim, n_codewords, dim, width);
  reach += append_rows(centroids, given_centroids.data(), given_centroids.size() / dim, dim, width);
}

void HeadCodes::point(const std::uint8_t* code, std::size_t cell, float* __restrict values) const {
  const auto add = [&](const float* __restrict row) {
    for (std::size_t j = 0; j < width; ++j) values[j] += row[j];
  };
  if (tail) tail->point(code, 0, values);
  else std::fill_n(values, width, 0.f);
  for (std::size_t codebook = 0; codebook < n_codebooks; ++codebook) add(&codewords[codeword(code, codebook) * width]);
  if (!centroids.empty()) add(&centroids[cell * width]);
}

HeadScan::HeadScan(const HeadCodes& codes, Isa isa, double penalty, const float* queries, std::size_t n_queries, std::size_t k)
    : codes_(codes), kernel_(kernel_for(isa)), penalty_(penalty), k_(k), seekers_(n_queries),
      point_(codes.width + kMaxStepDims), squares_(kTile * kBlock) {
  for (Seeker& seeker : seekers_) {
    seeker.query.assign(queries, queries + codes.dim), queries += codes.dim;
    seeker.query.resize(codes.width);
    seeker.products.resize(codes.n_codebooks * codes.n_codewords);
    seeker.square = products_of(seeker.query.data(), seeker.query.data(), codes.width).square;
    seeker.rounding = kRounding * (std::sqrt(seeker.square) + codes.reach) * codes.reach + 1e-25;
    seeker.floor = seeker.least_product = kNoFloor;
    if (!codes.tail) continue;
    CellCosts& costs = seeker.costs.emplace(*codes.tail);
    seeker.most = -costs.aim(isa, seeker.query.data(), 0, 0);
    costs.choose_scales(seeker.rounding);
    costs.fill(isa);
  }
  for (std::size_t w = 0; w < codes.n_codebooks * codes.n_codewords; ++w)
    for (Seeker& seeker : seekers_)
      seeker.products[w] = static_cast<float>(products_of(seeker.query.data(), &codes.codewords[w * codes.width], codes.width).product);
}

void HeadScan::scan(const Segment& segment, std::size_t number, std::size_t cell, std::pair<std::size_t, std::size_t> rows,
                    Workers& workers) {
  segment_ = static_cast<std::int32_t>(number);
  cell_ = static_cast<std::int32_t>(cell);
  if (!codes_.centroids.empty())
    for (Seeker& seeker : seekers_)
      seeker.with_centroid = products_of(seeker.query.data(), &codes_.centroids[cell * codes_.width], codes_.width).product;
  for (auto [begin, end] = rows; begin < end && !workers.stopped();) {
    const std::size_t stop = std::min(end, (begin / kBlock + kTile) * kBlock);
    std::fill(squares_.begin(), squares_.end(), -1.0);
    for (Seeker& seeker : seekers_) scan_tile(seeker, segment, begin, stop);
    begin = stop;
  }
}

std::vector<Found> HeadScan::take(std::size_t query) {
  std::vector<Found> found = std::move(seekers_[query].found);
  std::sort(found.begin(), found.end(), better);
  return found;
}

void HeadScan::scan_tile(Seeker& seeker, const Segment& segment, std::size_t begin, std::size_t end) {
  const std::size_t first = begin / kBlock, block_bytes = codes_.size * kBlock;
  const std::uint8_t* blocks = segment.codes + first * block_bytes;
  std::uint64_t wanted[kTile], masks[kTile];
  int numbers[kTile], n = 0;
  for (int b = 0; (first + b) * kBlock < end; ++b) {
    wanted[b] = segment.rows.wanted(first + b) & rows_within(first + b, begin, end);
    numbers[n] = b, n += wanted[b] != 0;
  }
  std::uint16_t totals[kTile * kBlock] = {};
  float unit = 0;
  if (const auto& costs = seeker.costs) {  // no limit: only with the head's part does a total say anything
    const Probe probe = {costs->table.data(), costs->weights.data(), kMaxTotal, totals};
    n = kernel_.filter(codes_.tail->ring, probe, codes_.tail->ring.size, {blocks, block_bytes, false}, numbers, n, masks);
    unit = static_cast<float>(costs->unit);
  }
  const double spare = seeker.most + seeker.with_centroid + seeker.rounding;
  for (int i = 0; i < n; ++i) {
    const int b = numbers[i];
    float sums[kBlock];
    head_products(seeker, blocks + b * block_bytes, sums);
    const auto least = static_cast<float>(std::max(seeker.least_product - spare, -1e38));
    int passing = 0;
    for (int l = 0; l < kBlock; ++l) passing += (sums[l] -= unit * totals[b * kBlock + l]) >= least;
    for (std::uint64_t mask = passing ? wanted[b] : 0; mask; mask &= mask - 1) {
      const int lane = std::countr_zero(mask);
      const double most = sums[lane] + spare;
      if (most < seeker.least_product) continue;
      double& square = squares_[b * kBlock + lane];
      if (square < 0 || score_of(most, square) >= seeker.floor)
        offer(seeker, segment, (first + b) * kBlock + lane, blocks + b * block_bytes + lane, square);
    }
  }
}

void HeadScan::head_products(const Seeker& seeker, const std::uint8_t* block, float* __restrict sums) const {
  constexpr int kAbreast = 8;
  const float* products = seeker.products.data();
  if (codes_.n_codewords > kCodewords) {
    for (int l = 0; l < kBlock; ++l) sums[l] = products[codes_.codeword(block + l, 0)];
    return;
  }
  const std::uint8_t* head = block + codes_.tail_size * kBlock;
  for (int at = 0; at < kBlock; at += kAbreast) {
    float own[kAbreast] = {};
    for (std::size_t codebook = 0; codebook < codes_.n_codebooks; ++codebook)
      for (int l = 0; l < kAbreast; ++l) own[l] += products[codebook * kCodewords + head[codebook * kBlock + at + l]];
    std::copy_n(own, kAbreast, sums + at);
  }
}

double HeadScan::score_of(double product, double square) const {
  return codes_.lengths ? product / divisor_of(codes_.lengths, square) : product - penalty_ * square;
}

void HeadScan::offer(Seeker& seeker, const Segment& segment, std::size_t row, const std::uint8_t* code, double& square) {
  codes_.point(code, cell_, point_.data());
  const Products exact = products_of(seeker.query.data(), point_.data(), codes_.width);
  const double score = score_of(exact.product, square = exact.square);
  if (score < seeker.floor || !segment.rows.has(row)) return;
  keep(seeker.found, k_, Found{score, segment.rows.label(row), std::int64_t(row), segment_, cell_});
  if (seeker.found.size() < k_) return;
  const double floor = seeker.floor = seeker.found[0].score, own = seeker.square;
  if (codes_.lengths)  // no divisor is below the shortest usual length
    seeker.least_product = floor > 0 ? floor * codes_.lengths->first : kNoFloor;
  else if (penalty_)  // |point|² is at least product² / |query|²
    seeker.least_product = own - std::sqrt(std::max(own * (own - 2 * (floor - seeker.rounding)), 0.0));
  else
    seeker.least_product = floor;
}

}  // namespace trellis
