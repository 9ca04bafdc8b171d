// The atoms of a small lattice, in the form that nearest_listed.hpp scores them in.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

namespace lattice {

struct Atoms {
  static constexpr int kMostAtoms = 1500;  // beyond this the knapsack is faster
  static constexpr int kMostDims = 64;
  static constexpr int kMostLevels = 12;
  static constexpr int kMostSum = 127;  // of an atom's entries, so that scores fit 32 bits

  // Entry v - 1 counts the atom's entries that are at least v.
  using Levels = std::array<std::uint8_t, kMostLevels>;

  int dim, r2, root;
  std::vector<Levels> list;                 // empty if the lattice is too large to list
  std::vector<std::pair<int, int>> sorter;  // compare-exchanges that sort `dim` values

  Atoms(int dim, int r2) : dim(dim), r2(r2), root(static_cast<int>(std::sqrt(r2))) {
    if (dim > kMostDims || root > kMostLevels || dim * r2 > kMostSum * kMostSum) return;
    Levels levels{};
    extend(levels, root, 0, r2);
    if (list.size() > kMostAtoms) list.clear();
    for (int p = 1; p < dim; p *= 2)  // Batcher's odd-even merge sort
      for (int k = p; k >= 1; k /= 2)
        for (int j = k % p; j + k < dim; j += 2 * k)
          for (int i = j; i < std::min(j + k, dim - k); ++i)
            if (i / (2 * p) == (i + k) / (2 * p)) sorter.emplace_back(i, i + k);
  }

 private:
  // Raising an entry from v - 1 to v adds 2v - 1 to the squared norm.
  void extend(Levels& levels, int v, int least, int left) {
    if (v == 1) {
      levels[0] = static_cast<std::uint8_t>(left);
      if (left >= least && left <= dim) list.push_back(levels);
      return;
    }
    for (int n = least; n <= dim && n * v * v <= left && list.size() <= kMostAtoms; ++n) {
      levels[v - 1] = static_cast<std::uint8_t>(n);
      extend(levels, v - 1, n, left - n * (2 * v - 1));
    }
  }
};

}  // namespace lattice
