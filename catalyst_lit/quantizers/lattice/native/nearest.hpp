// The nearest points of many rows. Each kernel file compiles this for its own instruction set.
//
// Where the atoms are listed, every loop runs across rows, so each vector lane holds one row: sort
// the magnitudes, score all atoms from the prefix sums, hand out the best one's entries. That works
// on 24 of the 32 bits; a row where the rest could matter goes to the exact knapsack.
#pragma once

#include <cstring>

#include "atoms.hpp"
#include "nearest_knapsack.hpp"

namespace lattice {
namespace {

constexpr int kRows = 64;
using Column = std::int32_t* __restrict;
using ConstColumn = const std::int32_t* __restrict;

inline void order_pair(Column high, Column low) {
  for (int r = 0; r < kRows; ++r) {
    const std::int32_t a = high[r], b = low[r];
    high[r] = std::max(a, b), low[r] = std::min(a, b);
  }
}

inline void add_column(Column sum, ConstColumn more) {
  for (int r = 0; r < kRows; ++r) sum[r] += more[r];
}

struct alignas(64) Leaders {
  std::int32_t best[kRows] = {}, second[kRows] = {}, atom[kRows] = {};
};

inline void compete(Leaders* __restrict top, ConstColumn a, ConstColumn b, ConstColumn c, int atom) {
  for (int r = 0; r < kRows; ++r) {
    const std::int32_t score = a[r] + b[r] + c[r], best = top->best[r], before = top->atom[r];
    top->second[r] = std::max(top->second[r], std::min(score, best));
    top->best[r] = std::max(score, best);
    top->atom[r] = std::max(before, atom & -(score > best));  // atoms come in rising order
  }
}

inline void count_reached(Column entries, ConstColumn keys, ConstColumn threshold) {
  for (int r = 0; r < kRows; ++r) entries[r] += keys[r] >= threshold[r];
}

// n <= kRows rows.
inline void nearest_listed(const Atoms& atoms, const float* y, int n, std::int8_t* points,
                           NearestPoint& exact) {
  const int dim = atoms.dim;
  alignas(64) std::int32_t keys[Atoms::kMostDims][kRows], sums[Atoms::kMostDims + 1][kRows];
  for (int r = 0; r < kRows; ++r) {
    double fixed[Atoms::kMostDims];
    std::int32_t row[Atoms::kMostDims];
    to_fixed_point(y + std::min(r, n - 1) * dim, dim, fixed);
    for (int i = 0; i < dim; ++i) row[i] = static_cast<std::int32_t>(std::fabs(fixed[i]) / 256);
    for (int i = 0; i < dim; ++i) keys[i][r] = row[i];
  }
  std::fill_n(sums[0], kRows, 0);
  for (int i = 0; i < dim; ++i) std::copy_n(keys[i], kRows, sums[i + 1]);
  for (const auto& [i, j] : atoms.sorter) order_pair(sums[i + 1], sums[j + 1]);
  for (int i = 1; i < dim; ++i) add_column(sums[i + 1], sums[i]);

  Leaders top;
  alignas(64) std::int32_t upper[kRows];  // levels 3 and up, which neighbouring atoms share
  for (std::size_t a = 0; a < atoms.list.size(); ++a) {
    const Atoms::Levels& levels = atoms.list[a];
    if (a == 0 || std::memcmp(&levels[2], &atoms.list[a - 1][2], Atoms::kMostLevels - 2)) {
      std::copy_n(sums[levels[2]], kRows, upper);
      for (int v = 3; v < atoms.root && levels[v]; ++v) add_column(upper, sums[levels[v]]);
    }
    compete(&top, upper, sums[levels[1]], sums[levels[0]], static_cast<int>(a));
  }

  alignas(64) std::int32_t entries[Atoms::kMostDims][kRows], norms[kRows] = {};
  for (int i = 0; i < dim; ++i) std::fill_n(entries[i], kRows, 0);
  for (int v = 0, used = 1; v < atoms.root && used; ++v) {
    used = 0;
    for (int r = 0; r < kRows; ++r) {  // the smallest key that gets at least v + 1
      const int count = atoms.list[top.atom[r]][v];
      upper[r] = (sums[count][r] - sums[count - (count > 0)][r]) | (count == 0) << 30;
      used |= count;
    }
    for (int i = 0; i < dim; ++i) count_reached(entries[i], keys[i], upper);
  }
  for (int i = 0; i < dim; ++i)
    for (int r = 0; r < kRows; ++r) norms[r] += entries[i][r] * entries[i][r];
  for (int r = 0; r < n; ++r, y += dim, points += dim) {
    if (norms[r] != atoms.r2 || top.best[r] - top.second[r] <= Atoms::kMostSum) {
      exact(y, points);  // equal keys at the edge of a level, or two atoms nearly tied
      continue;
    }
    for (int i = 0; i < dim; ++i) {
      const int negative = -(y[i] < 0);
      points[i] = static_cast<std::int8_t>((entries[i][r] ^ negative) - negative);
    }
  }
}

inline void nearest_rows(const Atoms& atoms, const float* y, int n, std::int8_t* points) {
  const int dim = atoms.dim;
  NearestPoint exact(dim, atoms.r2);
  int done = 0;
  for (; !atoms.list.empty() && n - done >= kRows / 4; done += kRows)
    nearest_listed(atoms, y + done * dim, std::min(kRows, n - done), points + done * dim, exact);
  for (; done < n; ++done) exact(y + done * dim, points + done * dim);
}

}  // namespace
}  // namespace lattice
