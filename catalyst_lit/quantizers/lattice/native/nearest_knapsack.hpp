// The exact nearest point of S(dim, r2), without listing atoms.
//
// With a = |y|, maximising a.x over |x|^2 = r2 is minimising the sum of mu x^2 - a x, for any
// mu > 0. A good mu makes plain rounding land close to r2. What is left is a small knapsack over
// the few entries that are cheap to move. A solution that costs no more than the budget which
// admitted those entries is optimal; otherwise the budget grows. All numbers are whole and below
// 2^53, so ties are real ties: the lexicographically largest |x| wins.
#pragma once

#include <cmath>
#include <limits>
#include <vector>

#include "fixed_point.hpp"
#include "limits.hpp"

namespace lattice {
namespace {  // internal linkage: the linker must not mix the copies of different kernels

class NearestPoint {
 public:
  NearestPoint(int dim, int r2)
      : dim_(dim), r2_(r2), root_(static_cast<int>(std::sqrt(r2))),
        near_enough_(1 + static_cast<int>(2 * std::sqrt(1.0 * r2 / dim))),
        first_budget_(std::min(1.0, 1.7 / std::sqrt(dim))) {}

  void operator()(const float* y, std::int8_t* point) {
    const int dim = dim_;
    const double largest = to_fixed_point(y, dim, a_);
    for (int i = 0; i < dim; ++i) a_[i] = std::fabs(a_[i]);
    mu_ = largest > 0 ? choose_mu(largest) : 1;
    const double mu = mu_, alpha = 0.5 / mu;
    int norm = 0;
    for (int i = 0; i < dim; ++i) {
      const int x = x_[i] = static_cast<int>(a_[i] * alpha + 0.5);
      norm += x * x;
      const double up = mu * (2 * x + 1) - a_[i];
      cheapest_[i] = std::min(up, 2 * mu - up + (x ? 0 : kNever));
    }
    for (double budget = first_budget_ * mu;;) {
      const double cost = solve(budget, norm);
      if (cost <= budget) break;
      budget = cost < kNever ? cost : 3 * budget;
    }
    apply_solution();
    for (int i = 0; i < dim; ++i) point[i] = static_cast<std::int8_t>(y[i] < 0 ? -x_[i] : x_[i]);
  }

 private:
  static constexpr double kNever = 1e300;

  double choose_mu(double largest) const {
    const int dim = dim_;
    float unit[kMaxDim];
    const double inverse = 1 / largest;
    int rough = 0;
    for (int i = 0; i < dim; ++i) {
      unit[i] = static_cast<float>(a_[i] * inverse);
      rough += static_cast<int>(unit[i] * unit[i] * 65536);
    }
    float low = 0.25f, high = root_ + 1.0f;
    float alpha = std::sqrt(std::max(r2_ - dim / 12.0f, r2_ / 2.0f) * 65536 / rough);
    for (int attempt = 0; attempt < 12; ++attempt) {
      if (!(alpha > low && alpha < high)) alpha = (low + high) / 2;
      int norm = 0;
      for (int i = 0; i < dim; ++i) {
        const int x = static_cast<int>(unit[i] * alpha + 0.5f);
        norm += x * x;
      }
      if (std::abs(norm - r2_) <= near_enough_ || attempt == 11) break;
      (norm < r2_ ? low : high) = alpha;
      alpha *= std::sqrt((r2_ + 1.0f) / (norm + 1.0f));
    }
    return static_cast<double>(static_cast<std::int64_t>(largest / (2 * alpha)) + 1);
  }

  // What setting entry i to v costs, above rounding it.
  double cost_of(int i, int v) const { return (v - x_[i]) * (mu_ * (v + x_[i]) - a_[i]); }

  // The least cost of reaching r2 with moves that each cost at most `budget`.
  double solve(double budget, int norm) {
    int n = 0, room = 0;
    for (int i = 0; i < dim_; ++i) {
      free_[n] = i;
      n += cheapest_[i] <= budget;
    }
    n_free_ = n;
    for (int j = 0; j < n; ++j) {
      const int i = free_[j], x = x_[i];
      int low = x - ((x > 0) & (cost_of(i, x - 1) <= budget));
      int high = x + (cost_of(i, x + 1) <= budget);
      if (budget >= mu_) {  // no other move is cheaper than mu
        while (low > 0 && cost_of(i, low - 1) <= budget) --low;
        while (high < root_ && cost_of(i, high + 1) <= budget) ++high;
      }
      low_[j] = low;
      high_[j] = high;
      norm -= x * x - low * low;
      room += high * high - low * low;
    }
    missing_ = r2_ - norm;
    if (missing_ < 0 || missing_ > room) return kNever;

    // Row j: the least cost of adding each amount of norm with the free entries from j on. A row
    // is whole vectors wide and follows as many "never"s, so a shifted read needs no bounds.
    const int width = width_ = (missing_ + kLanes) / kLanes * kLanes;
    if (table_.size() < 2u * width * (n + 1)) table_.resize(2u * width * (n + 1));
    for (int s = -width; s < width; s += kLanes) std::fill_n(row(n) + s, kLanes, kNever);
    row(n)[0] = 0;
    for (int j = n - 1; j >= 0; --j) {
      double* here = row(j);
      const double* next = row(j + 1);
      const int i = free_[j], low = low_[j];
      const double stay = cost_of(i, low);
      for (int s = 0; s < width; s += kLanes) start_lanes(here + s - width, here + s, next + s, stay);
      for (int v = low + 1; v <= high_[j]; ++v) {
        const double cost = cost_of(i, v);
        const double* from = next - std::min(v * v - low * low, width);
        for (int s = 0; s < width; s += kLanes) relax_lanes(here + s, from + s, cost);
      }
    }
    return row(0)[missing_];
  }

  static constexpr int kLanes = 16;

  static void start_lanes(double* __restrict before, double* __restrict here,
                          const double* __restrict next, double cost) {
    for (int s = 0; s < kLanes; ++s) before[s] = kNever, here[s] = next[s] + cost;
  }

  static void relax_lanes(double* __restrict here, const double* __restrict from, double cost) {
    for (int s = 0; s < kLanes; ++s) here[s] = std::min(here[s], from[s] + cost);
  }

  double* row(int j) { return table_.data() + (2 * j + 1) * width_; }

  void apply_solution() {
    for (int j = 0, left = missing_; j < n_free_; ++j) {
      const int i = free_[j], low = low_[j];
      int chosen = low;
      for (int v = low + 1; v <= high_[j]; ++v) {
        const int rest = std::max(left - (v * v - low * low), -1);
        chosen = row(j + 1)[rest] + cost_of(i, v) == row(j)[left] ? v : chosen;
      }
      left -= chosen * chosen - low * low;
      x_[i] = chosen;
    }
  }

  const int dim_, r2_, root_, near_enough_;
  const double first_budget_;
  double mu_ = 1, a_[kMaxDim], cheapest_[kMaxDim];
  int x_[kMaxDim], free_[kMaxDim], low_[kMaxDim], high_[kMaxDim];
  int n_free_ = 0, missing_ = 0, width_ = 0;
  std::vector<double> table_;
};

}  // namespace
}  // namespace lattice
