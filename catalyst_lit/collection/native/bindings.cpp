// The last step of a collection's search (../searching.py). In NumPy it is a dozen calls on a few rows.
#include <algorithm>
#include <cmath>
#include <cstring>

#include "native/binding.hpp"

namespace catalyst {
namespace {

// Adds up term(0) to term(n - 1) in eight independent sums, which a compiler vectorises.
template <typename Term>
double sum_of(std::size_t n, Term term) {
  double sums[8] = {};
  for (std::size_t i = 0; i < n / 8; ++i)
    for (std::size_t j = 0; j < 8; ++j) sums[j] += term(8 * i + j);
  for (std::size_t i = n / 8 * 8; i < n; ++i) sums[0] += term(i);
  return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
}

// Takes rows of (id, vector, payload). Returns those of the nearest k, with the distances of Space.true_distances.
nb::tuple nearest_rows(nb::list rows, Array<const float, 1> query, const std::string& metric, std::size_t k) {
  const std::size_t n = query.size();
  const std::vector<double> q(query.data(), query.data() + n);
  const double q_length = std::sqrt(sum_of(n, [&](auto i) { return q[i] * q[i]; }) + 1e-200);
  const bool l2 = metric == "l2", cosine = metric == "cosine";
  std::vector<float> x(n);
  std::vector<std::pair<double, std::size_t>> order;
  for (const nb::handle row : rows) {
    const nb::bytes blob = nb::cast<nb::bytes>(row[1]);
    require(blob.size() == n * sizeof(float), "a vector has the wrong length");
    std::memcpy(x.data(), blob.c_str(), blob.size());
    const auto gaps = [&](double a, double b) { return sum_of(n, [&](auto i) { return (a * x[i] - b * q[i]) * (a * x[i] - b * q[i]); }); };
    double distance = l2 ? gaps(1, 1) : -sum_of(n, [&](auto i) { return x[i] * q[i]; });
    if (cosine) {
      const double length = std::sqrt(sum_of(n, [&](auto i) { return double(x[i]) * x[i]; }) + 1e-200);
      if ((distance = 1 + distance / (length * q_length)) < 1e-6) distance = gaps(1 / length, 1 / q_length) / 2;
    }
    require(!std::isnan(distance), "a vector is not finite");
    order.emplace_back(distance, order.size());
  }
  std::sort(order.begin(), order.end());
  order.resize(std::min(k, order.size()));
  nb::list ids, distances, payloads;
  for (const auto& [distance, at] : order) ids.append(rows[at][0]), distances.append(distance), payloads.append(rows[at][2]);
  return nb::make_tuple(ids, distances, payloads);
}

}  // namespace

void bind_collection(nb::module_& m) { m.def("nearest_rows", nearest_rows); }

}  // namespace catalyst
