// What the parts of the extension's Python face share. Each checks every shape itself, and
// releases the GIL.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <stdexcept>
#include <vector>

#include "isa.hpp"
#include "parallel.hpp"

namespace catalyst {

namespace nb = nanobind;
using namespace nb::literals;

template <typename T, std::size_t N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
using Floats = Array<const float, 2>;
using Codes = Array<const std::uint8_t, 2>;

void bind_collection(nb::module_& module);
void bind_decoder(nb::module_& module);
void bind_engine(nb::module_& module);
void bind_lattice(nb::module_& module);
void bind_maxsim(nb::module_& module);
void bind_staged(nb::module_& module);
void bind_trellis(nb::module_& module);

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

template <typename A>
void require_shape(const A& array, std::size_t rows, std::size_t columns) {
  require(array.shape(0) == rows && array.shape(1) == columns, "an array has the wrong shape");
}

template <typename A>
auto data_or_null(const std::optional<A>& array) {
  return array ? array->data() : nullptr;
}

inline void check_signals() {
  const nb::gil_scoped_acquire gil;
  if (PyErr_CheckSignals()) throw nb::python_error();
}

// Calls action(first, last) for consecutive parts of n rows, in parallel and without the GIL.
template <typename Action>
void for_parts(std::size_t n, std::size_t rows_per_part, int threads, Action action) {
  Workers workers(threads, check_signals);
  const nb::gil_scoped_release released;
  workers.run_parts(n, rows_per_part, action);
}

template <typename T>
nb::object to_numpy(std::vector<T> values) {
  auto kept = std::make_unique<std::vector<T>>(std::move(values));
  kept->reserve(1);  // an empty array needs an address too
  const nb::capsule owner(kept.get(), [](void* p) noexcept { delete static_cast<std::vector<T>*>(p); });
  auto* data = kept.release();
  return nb::cast(nb::ndarray<nb::numpy, T>(data->data(), {data->size()}, owner));
}

// Runs `scan` without the GIL. Its matches for each query become (limits, scores, rows).
template <typename Scan>
nb::tuple scan_to_numpy(int threads, Scan scan) {
  Workers workers(threads, check_signals);
  std::vector<std::int64_t> limits{0}, rows;
  std::vector<decltype(scan(workers)[0][0].score)> scores;
  {
    const nb::gil_scoped_release released;
    const auto results = scan(workers);
    for (const auto& matches : results) limits.push_back(limits.back() + matches.size());
    scores.reserve(limits.back());
    rows.reserve(limits.back());
    for (const auto& matches : results)
      for (const auto& match : matches) scores.push_back(match.score), rows.push_back(match.row);
  }
  return nb::make_tuple(to_numpy(std::move(limits)), to_numpy(std::move(scores)),
                        to_numpy(std::move(rows)));
}

}  // namespace catalyst
