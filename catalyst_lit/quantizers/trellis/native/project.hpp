// Rows times axes, in 16-bit integers. Each kernel includes this with its own vector type.

constexpr int kRowsAbreast = 2 * kAbreast, kAxesAbreast = kWords;  // two vectors of sums for each row
constexpr std::size_t kRowsPerPass = 32;                           // over the panels

// Writes the row less the mean as levels of at most `top`, and returns the output for a sum of 1.
inline float set_levels(const Projection& axes, const float* __restrict row, std::uint16_t* __restrict levels) {
  const float* __restrict mean = axes.mean;
  std::int32_t bits = std::bit_cast<std::int32_t>(1e-33f);  // magnitudes of floats order as their bits do
  for (std::size_t j = 0; j < axes.din; ++j) bits = std::max(bits, std::bit_cast<std::int32_t>(row[j] - mean[j]) & 0x7fffffff);
  const float largest = std::bit_cast<float>(bits), scale = axes.top / largest;
  for (std::size_t j = 0; j < axes.din; ++j)  // the sum's low bits are the nearest integer
    levels[j] = static_cast<std::uint16_t>(std::bit_cast<std::uint32_t>((row[j] - mean[j]) * scale + 0x1.8p23f));
  return largest * axes.unit;
}

[[gnu::noinline]] void multiply(const std::uint16_t* levels, std::size_t width, const std::uint16_t* weights,
                                std::int32_t (*to)[kAxesAbreast]) {
  Sums first[kRowsAbreast], second[kRowsAbreast];
#pragma GCC unroll 8
  for (int r = 0; r < kRowsAbreast; ++r) first[r] = second[r] = no_sums();
  for (std::size_t j = 0; j < width; j += 2, weights += 2 * kAxesPerPanel) {
    const Words of_first = load(weights), of_second = load(weights + kWords);
#pragma GCC unroll 8
    for (int r = 0; r < kRowsAbreast; ++r) {
      const Words two = pairs(levels + r * width + j);
      first[r] = add_products(first[r], two, of_first), second[r] = add_products(second[r], two, of_second);
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kRowsAbreast; ++r) store(to[r], first[r]), store(to[r] + kWords / 2, second[r]);
}

// A lone row takes a whole panel at a time.
inline void multiply_panel(const std::uint16_t* levels, std::size_t width, const std::uint16_t* weights, std::int32_t* sums) {
  constexpr int kVectors = 2 * kAxesPerPanel / kWords;
  Sums totals[kVectors];
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) totals[v] = no_sums();
  for (std::size_t j = 0; j < width; j += 2, weights += 2 * kAxesPerPanel) {
    const Words two = pairs(levels + j);
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) totals[v] = add_products(totals[v], two, load(weights + v * kWords));
  }
#pragma GCC unroll 8
  for (int v = 0; v < kVectors; ++v) store(sums + v * kWords / 2, totals[v]);
}

void project_row(const Projection& axes, const std::uint16_t* levels, std::size_t width, float unit, float* outputs) {
  for (std::size_t axis = 0; axis < axes.dout; axis += kAxesPerPanel) {
    std::int32_t sums[kAxesPerPanel];
    multiply_panel(levels, width, axes.panels + axis * width, sums);
    for (std::size_t a = 0; a < std::min<std::size_t>(kAxesPerPanel, axes.dout - axis); ++a) outputs[axis + a] = sums[a] * unit;
  }
}

void panel_keys(const Projection& axes, const float* __restrict biases, const float* row, const std::int32_t* panels,
                std::size_t n, std::int32_t* __restrict keys) {
  constexpr float kLargest = 1e38f;  // of an output, so that it cannot reach or cancel an infinite bias
  const std::size_t width = axes.din + axes.din % 2, panel_size = kAxesPerPanel * width;
  std::vector<std::uint16_t> levels(width);
  const float unit = set_levels(axes, row, levels.data());
  for (std::size_t i = 0; i < n; ++i, keys += kAxesPerPanel) {
    const float* own = biases + std::size_t(panels[i]) * kAxesPerPanel;
    const std::size_t later = panels[std::min(i + 2, n - 1)];
    prefetch(reinterpret_cast<const std::uint8_t*>(biases + later * kAxesPerPanel), 0);
    prefetch(reinterpret_cast<const std::uint8_t*>(biases + later * kAxesPerPanel), 64);
    for (std::size_t at = 0; at < 512; at += 64) prefetch(reinterpret_cast<const std::uint8_t*>(axes.panels + later * panel_size), at);
    std::int32_t sums[kAxesPerPanel];
    multiply_panel(levels.data(), width, axes.panels + panels[i] * panel_size, sums);
#pragma GCC unroll 1  // or it would not become vectors
    for (int a = 0; a < kAxesPerPanel; ++a) {
      const float output = sums[a] * unit;
      const float above = output > -kLargest ? output : -kLargest;
      const auto bits = std::bit_cast<std::int32_t>((above < kLargest ? above : kLargest) + own[a]);
      keys[a] = bits ^ (bits >> 31 & 0x7fffffff);
    }
  }
}

void project(const Projection& axes, const float* rows, std::size_t n, float* outputs) {
  const std::size_t width = axes.din + axes.din % 2;
  std::vector<std::uint16_t> levels((n == 1 ? 1 : kRowsPerPass) * width);
  if (n == 1) return project_row(axes, levels.data(), width, set_levels(axes, rows, levels.data()), outputs);
  float units[kRowsPerPass];
  for (std::size_t at = 0; at < n; at += kRowsPerPass) {
    const std::size_t count = std::min(kRowsPerPass, n - at);
    for (std::size_t r = 0; r < count; ++r) units[r] = set_levels(axes, rows + (at + r) * axes.din, &levels[r * width]);
    for (std::size_t axis = 0; axis < axes.dout; axis += kAxesAbreast) {
      const std::size_t in_panel = axis % kAxesPerPanel, n_axes = std::min<std::size_t>(kAxesAbreast, axes.dout - axis);
      for (std::size_t first = 0; first < count; first += kRowsAbreast) {
        std::int32_t sums[kRowsAbreast][kAxesAbreast];
        multiply(&levels[first * width], width, axes.panels + (axis - in_panel) * width + 2 * in_panel, sums);
        for (std::size_t r = first; r < std::min(first + kRowsAbreast, count); ++r)
          for (std::size_t a = 0; a < n_axes; ++a) outputs[(at + r) * axes.dout + axis + a] = sums[r - first][a] * units[r];
      }
    }
  }
}
