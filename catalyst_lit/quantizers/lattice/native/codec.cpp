#include "codec.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "wide.hpp"

static_assert(std::endian::native == std::endian::little);

namespace lattice {

using wide::u64;

namespace {

constexpr int kSlots = 2 * 9 + 1;  // the root, then two halves at each depth

// Halves are whole groups of four, so that a leaf fills one word of a block.
int left_dim(int dim) { return dim > 4 ? 4 * (((dim + 3) / 4 + 1) / 2) : (dim + 1) / 2; }

}  // namespace

Codec::Codec(int dim, int r2) : dim_(dim), r2_(r2) {
  if (dim < 1 || dim > kMaxDim || r2 < 1 || r2 > kMaxR2)
    throw std::invalid_argument("dim or r2 is out of range");
  root_ = &build(dim);
  atoms_.emplace(dim, r2);
  const int limbs = root_->limbs;
  const u64* size = &root_->counts[r2 * limbs];
  if (!wide::bit_length(size, limbs)) throw std::invalid_argument("the lattice has no points");
  u64 last[kMaxLimbs], one[kMaxLimbs] = {1};
  wide::subtract(last, size, one, limbs);
  code_size_ = (wide::bit_length(last, limbs) + 7) / 8;
}

const Codec::Part& Codec::build(int dim) {
  if (const auto known = parts_.find(dim); known != parts_.end()) return known->second;
  Part part;
  part.dim = dim;
  part.estimates.assign(r2_ + 1, 0.0);
  if (dim == 1) {
    part.counts.assign(r2_ + 1, 0);
    for (int v = 0; v * v <= r2_; ++v) part.estimates[v * v] = part.counts[v * v] = v ? 2 : 1;
  } else {
    part.left = &build(left_dim(dim));
    part.right = &build(dim - left_dim(dim));
    count_halves(part);
  }
  if (part.limbs == 1)
    for (const u64 count : part.counts) part.inverse.push_back(count ? ~u64{0} / count : 0);
  if (dim <= 4) list_leaves(part);
  if (dim > 4 && part.limbs == 1) list_steps(part);
  return parts_.emplace(dim, std::move(part)).first->second;
}

void Codec::count_halves(Part& part) const {
  const Part &left = *part.left, &right = *part.right;
  // The whole vector has one norm. A leaf is listed for every norm all the same.
  const int least = part.dim == dim_ && dim_ > 4 ? r2_ : 0;
  for (int norm = least; norm <= r2_; ++norm)
    for (int a = 0; a <= norm; ++a)
      part.estimates[norm] += left.estimates[a] * right.estimates[norm - a];
  const double most = *std::max_element(part.estimates.begin(), part.estimates.end());
  part.limbs = std::max({std::ilogb(most * (1 + 1e-9) + 1) / 64 + 1, left.limbs, right.limbs});
  if (part.limbs > kMaxLimbs) throw std::invalid_argument("the lattice has too many points");

  const int limbs = part.limbs;
  part.counts.assign((r2_ + 1) * limbs, 0);
  part.rows.resize(r2_ + 1);
  part.guide.resize((r2_ + 1) << kGuideBits);
  for (int norm = least; norm <= r2_; ++norm) {
    const std::size_t first = part.starts.size();
    u64* total = &part.counts[norm * limbs];
    for (int a = 0; a <= norm; ++a) {
      part.starts.insert(part.starts.end(), total, total + limbs);
      wide::add_product(total, limbs, &left.counts[a * left.limbs], left.limbs,
                        &right.counts[(norm - a) * right.limbs], right.limbs);
    }
    part.starts.insert(part.starts.end(), total, total + limbs);  // ends every search of the row

    const int shift = std::max(0, wide::bit_length(total, limbs) - kGuideBits);
    part.rows[norm] = {static_cast<std::uint32_t>(first), static_cast<std::uint32_t>(shift)};
    int a = 0;
    for (u64 top = 0; top < (1 << kGuideBits); ++top) {
      while (a < norm && wide::shifted(&part.starts[first + (a + 1) * limbs], limbs, shift) < top)
        ++a;
      part.guide[(norm << kGuideBits) + top] = static_cast<std::uint16_t>(a);
    }
  }
}

void Codec::list_leaves(Part& part) const {
  for (int norm = 0; norm <= r2_; ++norm) {
    part.leaf_rows.push_back(static_cast<std::uint32_t>(part.leaves.size()));
    if (part.dim == 1) {
      const int v = static_cast<int>(std::sqrt(norm));
      if (v * v == norm) part.leaves.push_back(kBias + v);
      if (v * v == norm && v) part.leaves.push_back(kBias - v);
      continue;
    }
    const Part &left = *part.left, &right = *part.right;
    for (int a = 0; a <= norm; ++a)
      for (u64 i = 0; i < left.counts[a]; ++i)
        for (u64 j = 0; j < right.counts[norm - a]; ++j)
          part.leaves.push_back(left.leaves[left.leaf_rows[a] + i] |
                                right.leaves[right.leaf_rows[norm - a] + j] << (8 * left.dim));
  }
}

void Codec::list_steps(Part& part) const {
  const auto small = [](const Part& of) {
    return *std::max_element(of.counts.begin(), of.counts.end()) >> Steps::kCountBits == 0;
  };
  if (2 * part.starts.size() > 1 << 16 || !small(*part.left) || !small(*part.right)) return;
  const std::vector<u64>& counts = part.right->counts;
  Steps& steps = part.steps;
  steps.small = small(part);
  steps.shifts.resize((r2_ / 64 + 1) * 64);
  steps.guide.resize(part.guide.size());
  for (int norm = part.dim == dim_ ? r2_ : 0; norm <= r2_; ++norm) {
    const Row row = part.rows[norm];
    const u64* starts = &part.starts[row.first];
    for (int a = 0; a <= norm; ++a) {
      const u64 narrow = (starts[a + 1] - starts[a]) >> row.shift == 0;
      steps.words.push_back(starts[a]);
      steps.words.push_back(counts[norm - a] | u64(a) << Steps::kCountBits | narrow << 63);
    }
    steps.words.insert(steps.words.end(), {starts[norm + 1], 0});
    steps.shifts[norm] = static_cast<std::uint16_t>(row.shift);
    for (int at = norm << kGuideBits; at < (norm + 1) << kGuideBits; ++at)
      steps.guide[at] = static_cast<std::uint16_t>(2 * (row.first + part.guide[at]));
  }
}

Codec::Scratch Codec::scratch(Halver halver) const {
  return {std::vector<u64>(kSlots * kBlock * root_->limbs),
          std::vector<std::uint16_t>(kSlots * kBlock), halver};
}

u64* Codec::ranks_at(Scratch& scratch, int slot) const {
  return &scratch.ranks[slot * kBlock * root_->limbs];
}

void Codec::encode(const std::int8_t* points, int n, std::uint8_t* codes, Scratch& scratch) const {
  u64* ranks = ranks_at(scratch, 0);
  merge(*root_, points, n, ranks, scratch.norms.data(), 0, scratch);
  for (int i = 0; i < n; ++i)
    std::memcpy(codes + i * code_size_, ranks + i * root_->limbs, code_size_);
}

void Codec::merge(const Part& part, const std::int8_t* points, int n, u64* ranks,
                  std::uint16_t* norms, int depth, Scratch& scratch) const {
  if (part.dim == 1) {
    for (int i = 0, stride = dim_; i < n; ++i) {
      const int v = points[i * stride];
      ranks[i] = v < 0;
      norms[i] = static_cast<std::uint16_t>(v * v);
    }
    return;
  }
  const Part &left = *part.left, &right = *part.right;
  const int slot = 2 * depth + 1, limbs = part.limbs;
  u64 *left_ranks = ranks_at(scratch, slot), *right_ranks = ranks_at(scratch, slot + 1);
  std::uint16_t *left_norms = &scratch.norms[slot * kBlock], *right_norms = left_norms + kBlock;
  merge(left, points, n, left_ranks, left_norms, depth + 1, scratch);
  merge(right, points + left.dim, n, right_ranks, right_norms, depth + 1, scratch);
  for (int i = 0; i < n; ++i) {
    const int a = left_norms[i], b = right_norms[i];
    norms[i] = static_cast<std::uint16_t>(a + b);
    const u64* start = &part.starts[part.rows[a + b].first + a * limbs];
    if (limbs == 1) {
      ranks[i] = *start + left_ranks[i] * right.counts[b] + right_ranks[i];
      continue;
    }
    const u64 one = 1;
    u64* rank = std::copy_n(start, limbs, ranks + i * limbs) - limbs;
    wide::add_product(rank, limbs, left_ranks + i * left.limbs, left.limbs,
                      &right.counts[b * right.limbs], right.limbs);
    wide::add_product(rank, limbs, &one, 1, right_ranks + i * right.limbs, right.limbs);
  }
}

void Codec::decode(const std::uint8_t* codes, int n, std::uint32_t* block, Scratch& scratch) const {
  load(codes, n, scratch);
  split(*root_, 0, n, block, 0, scratch);
}

const std::uint16_t* Codec::decode_half(const std::uint8_t* codes, int n, bool right,
                                        std::uint32_t* block, Scratch& scratch) const {
  load(codes, n, scratch);
  halve(*root_, 0, n, 0, scratch);
  split(right ? *root_->right : *root_->left, 1 + right, n, block, 1, scratch);
  return &scratch.norms[(2 - right) * kBlock];
}

// Puts the codes into slot 0.
void Codec::load(const std::uint8_t* codes, int n, Scratch& scratch) const {
  const int limbs = root_->limbs;
  u64* ranks = ranks_at(scratch, 0);
  if (code_size_ == 8u * limbs) {
    std::memcpy(ranks, codes, n * code_size_);
  } else {
    std::fill_n(ranks, n * limbs, 0);
    for (int i = 0; i < n; ++i) std::memcpy(ranks + i * limbs, codes + i * code_size_, code_size_);
  }
  // Every table look-up below is in bounds because of this check.
  const u64* size = &root_->counts[r2_ * limbs];
  bool valid = true;
  if (limbs == 1)
    for (int i = 0; i < n; ++i) valid &= ranks[i] < *size;
  else
    for (int i = 0; i < n; ++i) valid &= wide::less(ranks + i * limbs, size, limbs);
  if (!valid) throw std::invalid_argument("a code is beyond the lattice's last point");
  std::fill_n(scratch.norms.data(), n, static_cast<std::uint16_t>(r2_));
}

// Without a Halver, this and divide_ranks are the cost of a single query. Short loops over pointers
// that do not alias keep everything in registers.
void Codec::find_norms(const Part& part, const u64* __restrict ranks,
                       const std::uint16_t* __restrict norms, int n,
                       std::uint16_t* __restrict left_norms, std::uint16_t* __restrict right_norms,
                       u64* __restrict rests) {
  const Row* rows = part.rows.data();
  const std::uint16_t* guide = part.guide.data();
  const u64* all_starts = part.starts.data();
#pragma GCC unroll 4
  for (int i = 0; i < n; ++i)
    left_norms[i] = guide[(u64{norms[i]} << kGuideBits) + (ranks[i] >> rows[norms[i]].shift)];
#pragma GCC unroll 4
  for (int i = 0; i < n; ++i) {
    const u64 rank = ranks[i], norm = norms[i];
    const u64* starts = all_starts + rows[norm].first;
    u64 a = left_norms[i];
    a += starts[a + 1] <= rank;  // the usual correction, without a branch
    while (starts[a + 1] <= rank) [[unlikely]]
      ++a;
    left_norms[i] = static_cast<std::uint16_t>(a);
    right_norms[i] = static_cast<std::uint16_t>(norm - a);
    rests[i] = rank - starts[a];
  }
}

// Divides each of right_ranks by its count: the quotient goes left, the remainder stays.
void Codec::divide_ranks(const Part& right, const std::uint16_t* __restrict norms, int n,
                         u64* __restrict left_ranks, u64* __restrict right_ranks) {
  const u64 *counts = right.counts.data(), *inverse = right.inverse.data();
#pragma GCC unroll 4
  for (int i = 0; i < n; ++i) {
    const u64 count = counts[norms[i]];
    u64 quotient = wide::mul_high(right_ranks[i], inverse[norms[i]]);  // exact, or one too low
    u64 rest = right_ranks[i] - quotient * count;
    while (rest >= count) [[unlikely]]
      ++quotient, rest -= count;
    left_ranks[i] = quotient;
    right_ranks[i] = rest;
  }
}

// From the ranks and norms in `slot` to those of their halves, in the two slots of `depth`.
void Codec::halve(const Part& part, int slot, int n, int depth, Scratch& scratch) const {
  const Part &left = *part.left, &right = *part.right;
  const int below = 2 * depth + 1, limbs = part.limbs;
  u64* ranks = ranks_at(scratch, slot);
  std::uint16_t* norms = &scratch.norms[slot * kBlock];
  u64 *left_ranks = ranks_at(scratch, below), *right_ranks = ranks_at(scratch, below + 1);
  std::uint16_t *left_norms = &scratch.norms[below * kBlock], *right_norms = left_norms + kBlock;
  if (limbs == 1) {
    const auto exactly = [&](int at, int count) {
      find_norms(part, ranks + at, norms + at, count, left_norms + at, right_norms + at,
                 right_ranks + at);
      divide_ranks(right, right_norms + at, count, left_ranks + at, right_ranks + at);
    };
    const int quick = scratch.halver && !part.steps.words.empty() ? n - n % Steps::kLanes : 0;
    if (quick) {
      u64 unsure[kBlock / 64] = {};
      scratch.halver(part.steps, {ranks, norms}, quick, {left_ranks, left_norms},
                     {right_ranks, right_norms}, reinterpret_cast<std::uint8_t*>(unsure));
      for (int word = 0; word < kBlock / 64; ++word)
        for (u64 mask = unsure[word]; mask; mask &= mask - 1)
          exactly(64 * word + std::countr_zero(mask), 1);
    }
    if (quick < n) exactly(quick, n - quick);
  } else {
    const Row* rows = part.rows.data();
    const std::uint16_t* guide = part.guide.data();
    const u64 *all_starts = part.starts.data(), *counts = right.counts.data();
    for (int i = 0; i < n; ++i) {
      const int norm = norms[i];
      const u64 *rank = ranks + i * limbs, *starts = all_starts + rows[norm].first;
      int a = guide[(norm << kGuideBits) + wide::shifted(rank, limbs, rows[norm].shift)];
      while (!wide::less(rank, starts + (a + 1) * limbs, limbs)) ++a;
      u64 rest[kMaxLimbs];
      wide::subtract(rest, rank, starts + a * limbs, limbs);
      wide::divide(rest, limbs, counts + (norm - a) * right.limbs, right.limbs,
                   left_ranks + i * left.limbs, left.limbs, right_ranks + i * right.limbs);
      left_norms[i] = static_cast<std::uint16_t>(a);
      right_norms[i] = static_cast<std::uint16_t>(norm - a);
    }
  }
}

// One level at a time over the whole block, so that the CPU overlaps the look-ups of many codes.
void Codec::split(const Part& part, int slot, int n, std::uint32_t* block, int depth,
                  Scratch& scratch) const {
  if (part.dim <= 4) {
    const u64* ranks = ranks_at(scratch, slot);
    const std::uint16_t* norms = &scratch.norms[slot * kBlock];
    const std::uint32_t *leaves = part.leaves.data(), *rows = part.leaf_rows.data();
#pragma GCC unroll 4
    for (int i = 0; i < n; ++i) block[i] = leaves[rows[norms[i]] + ranks[i]];
    return;
  }
  halve(part, slot, n, depth, scratch);
  split(*part.left, 2 * depth + 1, n, block, depth + 1, scratch);
  split(*part.right, 2 * depth + 2, n, block + part.left->dim / 4 * kBlock, depth + 1, scratch);
}

}  // namespace lattice
