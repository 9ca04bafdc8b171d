#include "residuals.hpp"

#include <span>

#ifdef CATALYST_X86
#include "native/x86.hpp"
#endif

namespace trellis {
namespace {

constexpr int kLanes = Residuals::kLanes, kMaxWeight = 127;
constexpr double kOfRandom = 1.75;  // a plane's byte holds this many times the mean cost of random codes

float aim_at(CellCosts& costs, const float* __restrict query, const float* __restrict centroid) {
  const float *__restrict lowest = costs.codes->lowest.data(), *__restrict highest = costs.codes->highest.data();
  float *__restrict pulls = costs.pulls.data(), *__restrict lows = costs.lows.data();
  const float slope = costs.slope, to_best = 0.5f / std::max(slope, 1e-30f);
  const std::size_t width = costs.codes->width;
  for (std::size_t j = 0; j < width; ++j) {
    const float pull = query[j] - 2 * slope * centroid[j], free = pull * to_best;
    const float above = free > lowest[j] ? free : lowest[j], best = above < highest[j] ? above : highest[j];
    pulls[j] = pull, lows[j] = (slope * best - pull) * best;
  }
  float sums[kLanes] = {}, total = 0;
  for (std::size_t at = 0; at < width; at += kLanes)
#pragma GCC unroll 1  // or it would not become one vector
    for (std::size_t l = 0; l < kLanes; ++l)
      sums[l] += lows[at + l] + (slope * centroid[at + l] - query[at + l]) * centroid[at + l];
  for (const float sum : sums) total += sum;
  return total;
}

void fill_portable(CellCosts& costs) {
  const Residuals& codes = *costs.codes;
  for (std::size_t t = 0; t < codes.ring.steps.size(); ++t) {
    const Step& step = codes.ring.steps[t];
    float least[kEntries];
    for (int first = 0; first < step.entries(); first += kEntries) {
      float own[kEntries];
      for (int e = 0; e < kEntries; ++e) own[e] = costs.slope * codes.squares[step.table + first + e];
      for (int j = step.first; j < step.first + step.dims; ++j)
        for (int e = 0; e < kEntries; ++e) own[e] -= costs.pulls[j] * codes.points[j * kMaxEntries + first + e] + costs.lows[j];
      for (int e = 0; e < kEntries; ++e) least[e] = first ? std::min(least[e], own[e]) : own[e];
    }
    for (int e = 0; e < kEntries; ++e)
      costs.table[t * kEntries + e] = static_cast<std::uint8_t>(std::clamp(least[e] * costs.scales[t], 0.f, 255.f));
  }
}

#ifdef CATALYST_X86
AVX2 float aim_avx2(CellCosts& costs, const float* query, const float* centroid) { return aim_at(costs, query, centroid); }

AVX2 void fill_avx2(CellCosts& costs) {
  const float *points = costs.codes->points.data(), *squares = costs.codes->squares.data();
  const float *pulls = costs.pulls.data(), *lows = costs.lows.data(), *scale = costs.scales.data();
  const __m256 slope = _mm256_set1_ps(costs.slope), most = _mm256_set1_ps(255);
  const __m256i in_order = _mm256_setr_epi32(0, 4, 1, 5, 0, 0, 0, 0);
  std::uint8_t* to = costs.table.data();
  for (const Step step : costs.codes->ring.steps) {
    __m256 low = _mm256_set1_ps(lows[step.first]), a = low, b = low;
    for (int j = 1; j < step.dims; ++j) low += _mm256_set1_ps(lows[step.first + j]);
    for (int first = 0; first < step.entries(); first += kEntries) {
      __m256 left = _mm256_fmsub_ps(slope, _mm256_loadu_ps(squares + step.table + first), low);
      __m256 right = _mm256_fmsub_ps(slope, _mm256_loadu_ps(squares + step.table + first + 8), low);
      for (int j = step.first; j < step.first + step.dims; ++j) {
        const __m256 pull = _mm256_set1_ps(pulls[j]);
        left = _mm256_fnmadd_ps(pull, _mm256_loadu_ps(points + j * kMaxEntries + first), left);
        right = _mm256_fnmadd_ps(pull, _mm256_loadu_ps(points + j * kMaxEntries + first + 8), right);
      }
      a = first ? _mm256_min_ps(a, left) : left, b = first ? _mm256_min_ps(b, right) : right;
    }
    const __m256 times = _mm256_set1_ps(*scale++);
    const __m256i words = _mm256_packs_epi32(_mm256_cvttps_epi32(_mm256_min_ps(a * times, most)),
                                             _mm256_cvttps_epi32(_mm256_min_ps(b * times, most)));
    const __m256i bytes = _mm256_permutevar8x32_epi32(_mm256_packus_epi16(words, words), in_order);
    _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm256_castsi256_si128(bytes));
    to += kEntries;
  }
}

AVX512 void fill_avx512(CellCosts& costs) {
  const float *points = costs.codes->points.data(), *squares = costs.codes->squares.data();
  const float *pulls = costs.pulls.data(), *lows = costs.lows.data(), *scale = costs.scales.data();
  const __m512 slope = _mm512_set1_ps(costs.slope), zero = _mm512_set1_ps(0), most = _mm512_set1_ps(255);
  std::uint8_t* to = costs.table.data();
  for (const Step& step : costs.codes->ring.steps) {
    const auto costs_from = [&](int first) __attribute__((target(AVX512_FEATURES))) {
      __m512 own = slope * _mm512_loadu_ps(squares + step.table + first);
      for (int j = step.first; j < step.first + step.dims; ++j)
        own -= _mm512_fmadd_ps(_mm512_set1_ps(pulls[j]), _mm512_loadu_ps(points + j * kMaxEntries + first), _mm512_set1_ps(lows[j]));
      return own;
    };
    const __m512 least = step.bits == 4 ? _mm512_maskz_min_ps(0xffff, costs_from(0), costs_from(kEntries)) : costs_from(0);
    const __m512 level = _mm512_maskz_min_ps(0xffff, _mm512_maskz_max_ps(0xffff, least * _mm512_set1_ps(*scale++), zero), most);
    _mm_storeu_si128(reinterpret_cast<__m128i*>(to), _mm512_maskz_cvtepi32_epi8(0xffff, _mm512_maskz_cvttps_epi32(0xffff, level)));
    to += kEntries;
  }
}
#endif

}  // namespace

Residuals::Residuals(const Ring& ring, double unit, const float* given, std::size_t n_cells, UsualLengths lengths)
    : ring(ring), width((ring.dim + kLanes - 1) / kLanes * kLanes), lengths(lengths),
      centroids(n_cells * width), lowest(width), highest(width), mean(width), mean_square(width) {
  for (const float value : ring.points) points.push_back(static_cast<float>(value * unit));
  for (const double square : ring.squares) squares.push_back(static_cast<float>(square * unit * unit));
  std::vector<int> entries(ring.dim, 1);
  by_entry.resize(squares.size());
  for (const Step& step : ring.steps) {
    std::fill_n(&entries[step.first], step.dims, step.entries());
    for (int e = 0; e < step.entries(); ++e)
      for (int j = 0; j < step.dims; ++j) by_entry[step.table + e][j] = points[(step.first + j) * kMaxEntries + e];
  }
  double longest_point = 0, longest_centroid = 0;
  for (int j = 0; j < ring.dim; ++j) {
    const float *first = &points[j * kMaxEntries], *last = first + entries[j];
    lowest[j] = *std::min_element(first, last), highest[j] = *std::max_element(first, last);
    for (; first < last; ++first) mean[j] += *first / entries[j], mean_square[j] += *first * *first / entries[j];
    longest_point += std::pow(double{std::max(-lowest[j], highest[j])}, 2);
  }
  for (std::size_t cell = 0; cell < n_cells; ++cell, given += ring.dim) {
    std::copy_n(given, ring.dim, &centroids[cell * width]);
    double square = 0;
    for (int j = 0; j < ring.dim; ++j) square += double{given[j]} * given[j];
    longest_centroid = std::max(longest_centroid, square);
  }
  reach = std::sqrt(longest_point) + std::sqrt(longest_centroid);
}

void Residuals::point(const std::uint8_t* code, std::size_t cell, float* __restrict values) const {
  const auto* own = by_entry.data();
  const float* offset = centroid(cell);
  ring.read(code, kBlock, [&](const Step& step, int entry) {  // the next step writes over what is too much
    std::memcpy(values + step.first, own + step.table + entry, sizeof *own);
  });
  std::copy(lowest.begin() + ring.coded, lowest.end(), values + ring.coded);
  for (std::size_t j = 0; j < width; ++j) values[j] += offset[j];
}

void CellCosts::use(const Residuals& other) {
  codes = &other, unit = 0;
  pulls.resize(other.width), lows.resize(other.width), scales.resize(other.ring.steps.size());
  table.resize(scales.size() * kEntries), weights.resize(2 * other.ring.size);
}

void CellCosts::choose_scales(double least_range) {
  const Ring& ring = codes->ring;
  double all_ranges[kMaxSize];
  const std::span ranges(all_ranges, ring.size);
  for (int byte = 0, j = 0; byte < ring.size; ++byte) {
    float range = 0;
    for (const int end = byte + 1 < ring.size ? ring.steps[ring.planes[byte + 1].first].first : ring.coded; j < end; ++j)
      range += slope * codes->mean_square[j] - pulls[j] * codes->mean[j] - lows[j];
    ranges[byte] = kOfRandom * range;
  }
  double widest = least_range, all = 0;
  for (const double range : ranges) widest = std::max(widest, range), all += range;
  unit = std::max(widest / 255 / kMaxWeight, all / kMaxTotal);
  for (int j = 0; j < ring.size; ++j) {
    const auto weight = static_cast<std::uint32_t>(std::clamp(ranges[j] / 255 / unit + 0.99, 1.0, double{kMaxWeight}));
    weights[2 * j] = weight * 0x10001, weights[2 * j + 1] = weight * 0x1000100;
    const Plane& plane = ring.planes[j];
    std::fill_n(scales.begin() + plane.first, plane.in_high + plane.in_low, static_cast<float>(1 / (weight * unit)));
  }
}

float CellCosts::aim([[maybe_unused]] Isa isa, const float* query, std::size_t cell, float new_slope) {
  slope = new_slope;
#ifdef CATALYST_X86
  if (isa != Isa::portable) return aim_avx2(*this, query, codes->centroid(cell));
#endif
  return aim_at(*this, query, codes->centroid(cell));
}

void CellCosts::fill([[maybe_unused]] Isa isa) {
#ifdef CATALYST_X86
  if (isa == Isa::avx512) return fill_avx512(*this);
  if (isa != Isa::portable) return fill_avx2(*this);
#endif
  fill_portable(*this);
}

}  // namespace trellis
