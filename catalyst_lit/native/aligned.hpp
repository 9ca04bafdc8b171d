// A vector that starts on a cache line. A load that spans two lines takes twice as long.
#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace catalyst {

template <typename T>
struct OnCacheLine {
  using value_type = T;
  static constexpr std::align_val_t kLine{64};

  OnCacheLine() = default;
  template <typename Other>
  OnCacheLine(const OnCacheLine<Other>&) {}

  T* allocate(std::size_t n) { return static_cast<T*>(::operator new(n * sizeof(T), kLine)); }
  void deallocate(T* memory, std::size_t) { ::operator delete(memory, kLine); }
  bool operator==(const OnCacheLine&) const = default;
};

template <typename T>
using Aligned = std::vector<T, OnCacheLine<T>>;

}  // namespace catalyst
