// The few smallest of many whole numbers, with almost no branch to mispredict.
#pragma once

#include <algorithm>
#include <cstdint>
#include <limits>
#include <vector>

namespace catalyst {

class Smallest {
 public:
  // Writes the places of the `count` <= n smallest values, smallest first and ties by place.
  void operator()(const std::int32_t* values, std::size_t n, std::size_t count, std::int32_t* places) {
    if (!count) return;
    const std::int32_t most = bound(values, n, count);
    keys_.resize(std::max(keys_.size(), n));
    std::size_t kept = 0;
    for (std::size_t i = 0; i < n; ++i) keys_[kept] = std::int64_t{values[i]} << 32 | i, kept += values[i] <= most;
    std::sort(keys_.begin(), keys_.begin() + kept);
    for (std::size_t i = 0; i < count; ++i) places[i] = static_cast<std::int32_t>(keys_[i]);
  }

 private:
  // A value that at least `count` do not exceed: the count-th smallest of the minima of some groups.
  std::int32_t bound(const std::int32_t* values, std::size_t n, std::size_t count) {
    const std::size_t groups = (2 * count + 15) / 16 * 16;
    if (n < groups) return std::numeric_limits<std::int32_t>::max();
    minima_.assign(values, values + groups);
    std::int32_t* __restrict minima = minima_.data();
    for (std::size_t at = groups; at < n; at += groups)
      for (std::size_t g = 0, end = std::min(groups, n - at); g < end; ++g) minima[g] = std::min(minima[g], values[at + g]);
    std::nth_element(minima_.begin(), minima_.begin() + (count - 1), minima_.end());
    return minima_[count - 1];
  }

  std::vector<std::int32_t> minima_;
  std::vector<std::int64_t> keys_;
};

}  // namespace catalyst
