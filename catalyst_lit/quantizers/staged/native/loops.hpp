// The functions of a Kernel (kernels.hpp). Each kernel includes this with its own vector type.

constexpr std::size_t kMostCounted = 2 * kBytes;  // keys that are sorted by counting the smaller ones
constexpr std::size_t kRunsPerSum = 16;            // with more, a lane of 32 bits could overflow

// Magnitudes of floats order as their bits do.
inline float largest_of(const float* values, std::size_t n) {
  std::int32_t bits = std::bit_cast<std::int32_t>(1e-33f);
  for (std::size_t i = 0; i < n; ++i) bits = std::max(bits, std::bit_cast<std::int32_t>(values[i]) & 0x7fffffff);
  return std::bit_cast<float>(bits);
}

// The sum's low bits are the nearest integer.
inline std::uint32_t rounded(float value) { return std::bit_cast<std::uint32_t>(value + 0x1.8p23f); }

float set_levels(const float* __restrict values, std::size_t n, float top, std::uint16_t* __restrict levels) {
  const float largest = largest_of(values, n), scale = top / largest;
  for (std::size_t i = 0; i < n; ++i) levels[i] = static_cast<std::uint16_t>(rounded(values[i] * scale));
  return largest / top;
}

void centroid_products(const std::uint8_t* panels, std::size_t n_panels, const std::uint8_t* digits, std::size_t width,
                     std::int32_t* __restrict sums) {
  constexpr int kLanes = kBytes / 4, kVectors = std::min<int>(4, kCellsPerPanel / kLanes);
  for (std::size_t panel = 0; panel < n_panels; ++panel, panels += kCellsPerPanel * width)
    for (std::size_t first = 0; first < kCellsPerPanel; first += kVectors * kLanes, sums += kVectors * kLanes) {
      Sums high[kVectors], low[kVectors];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) high[v] = low[v] = no_sums();
      for (std::size_t j = 0; j < width; j += 4) {
        const Bytes high_digits = fours(digits + j), low_digits = fours(digits + width + j);
#pragma GCC unroll 4
        for (int v = 0; v < kVectors; ++v) {
          const Bytes levels = load(panels + j * kCellsPerPanel + 4 * first + v * kBytes);
          high[v] = add_products(high[v], high_digits, levels), low[v] = add_products(low[v], low_digits, levels);
        }
      }
      std::int32_t highs[kVectors * kLanes];
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) store(sums + v * kLanes, low[v]), store(highs + v * kLanes, high[v]);
      for (int c = 0; c < kVectors * kLanes; ++c) sums[c] = std::int32_t(std::uint32_t(sums[c]) + std::uint32_t(highs[c]) * kDigit);
    }
}

float fill_tables(const First& first, const float* query, float* __restrict products, std::uint8_t* __restrict bytes) {
  const std::size_t n = 2 * first.size * kEntries;
  std::fill_n(products, n, 0.f);
  for (std::size_t axis = 0; axis < first.dim; ++axis) {
    float* __restrict own = products + first.nibbles[axis] * kEntries;
    const float* __restrict codewords = &first.codewords[axis * kEntries];
    const float value = query[axis];
#pragma GCC unroll 1
    for (std::size_t e = 0; e < kEntries; ++e) own[e] += value * codewords[e];
  }
  const float largest = largest_of(products, n), scale = kTableZero / largest;
  for (std::size_t i = 0; i < n; ++i) bytes[i] = static_cast<std::uint8_t>(rounded(products[i] * scale) + kTableZero);
  return largest / kTableZero;
}

void scan(const Tables& own, const std::uint8_t* blocks, std::size_t n, float constant, std::int32_t* __restrict keys,
          const std::uint8_t* ahead, const std::uint8_t* ahead_end) {
  const std::size_t code_bytes = own.planes * kBlock, stride = block_bytes(own.planes);
  const std::uint8_t *low = own.bytes, *high = low + own.planes * kEntries;
  const int zero = 2 * kTableZero * int(own.planes);
  const float unit = own.unit;
  for (std::size_t b = 0; b < n; ++b, blocks += stride, keys += kBlock) {
    const std::uint8_t* wanted = ahead < ahead_end ? ahead : blocks;
    ahead += ahead < ahead_end ? stride : 0;
    prefetch(wanted + code_bytes);
    Tally tally = no_tally();
#pragma GCC unroll 2
    for (std::size_t line = 0; line < code_bytes; line += 64) {
      prefetch(wanted + line);
#pragma GCC unroll 4
      for (std::size_t within = 0; within < 64; within += kBytes) {
        const std::size_t at = line + within;
        const Bytes code = load(blocks + at);
        tally = add(tally, add_capped(look_up(tables(low + at), low_nibbles(code)), look_up(tables(high + at), high_nibbles(code))));
      }
    }
    std::int32_t sums[kBlock];
    std::uint32_t terms[kBlock];
    store(sums, tally);
    std::memcpy(terms, blocks + code_bytes, sizeof terms);
#pragma GCC unroll 1
    for (std::size_t i = 0; i < kBlock; ++i)
      keys[i] = ~ordered(float(sums[i] - zero) * unit * gain_of(terms[i] & 255) + (std::bit_cast<float>(terms[i]) + constant));
  }
}

// A value that at least `count` of the keys do not exceed, and few more unless they are equal.
inline std::int32_t bound_of(const std::int32_t* keys, std::size_t n, std::size_t count) {
  std::int32_t low = kNever, high = std::numeric_limits<std::int32_t>::min();
  for (std::size_t i = 0; i < n; ++i) low = std::min(low, keys[i]), high = std::max(high, keys[i]);
  while (low < high) {
    const auto middle = static_cast<std::int32_t>((std::int64_t{low} + high) >> 1);
    std::uint32_t within = 0;
    for (std::size_t i = 0; i < n; ++i) within += keys[i] <= middle;
    if (within < count) low = middle + 1;
    else if (within <= count + count / 16) return middle;
    else high = middle;
  }
  return high;
}

// The same from the least key of each of some groups, which is quicker and a little looser.
inline std::int32_t loose_bound_of(const std::int32_t* keys, std::size_t n, std::size_t count, Selection& scratch) {
  const std::size_t groups = (4 * count + kBlock - 1) / kBlock * kBlock;
  if (n < 2 * groups) return bound_of(keys, n, count);
  scratch.minima.assign(keys, keys + groups);
  std::int32_t* __restrict minima = scratch.minima.data();
  for (std::size_t at = groups; at < n; at += groups)
    for (std::size_t g = 0, end = std::min(groups, n - at); g < end; ++g) minima[g] = std::min(minima[g], keys[at + g]);
  return bound_of(minima, groups, count);
}

// How many of the n keys come before each. Both arrays reach to a whole block.
inline void count_ranks(const std::int32_t* __restrict keys, std::int32_t n, std::int32_t* __restrict ranks) {
  for (std::int32_t first = 0; first < n; first += kBlock) {
    std::int32_t own[kBlock] = {};
    const std::int32_t* __restrict block = keys + first;
    const auto count = [&](std::int32_t begin, std::int32_t end, auto comes_before) {
      for (std::int32_t j = begin; j < end; ++j)
#pragma GCC unroll 1
        for (std::int32_t i = 0; i < std::int32_t{kBlock}; ++i) own[i] += comes_before(j, i);
    };
    const std::int32_t last = std::min<std::int32_t>(n, first + kBlock);
    count(0, first, [&](int j, int i) { return keys[j] <= block[i]; });
    count(first, last, [&](int j, int i) { return (keys[j] < block[i]) | ((keys[j] == block[i]) & (j < first + i)); });
    count(last, n, [&](int j, int i) { return keys[j] < block[i]; });
    std::memcpy(ranks + first, own, sizeof own);
  }
}

// Sorts by one byte of the keys after another, back and forth between the two pairs of arrays.
inline const std::int32_t* sorted_places(std::int32_t* keys, std::int32_t* places, std::int32_t* other_keys,
                                         std::int32_t* other_places, std::size_t n) {
  const auto byte_of = [](std::int32_t key, int pass) { return (std::uint32_t(key) ^ 1u << 31) >> 8 * pass & 255; };
  std::uint32_t starts[4][256] = {};
  for (std::size_t i = 0; i < n; ++i)
    for (int pass = 0; pass < 4; ++pass) ++starts[pass][byte_of(keys[i], pass)];
  for (int pass = 0; pass < 4; ++pass) {
    if (starts[pass][byte_of(keys[0], pass)] == n) continue;
    std::uint32_t before = 0;
    for (std::uint32_t& start : starts[pass]) start = std::exchange(before, before + start);
    for (std::size_t i = 0; i < n; ++i) {
      const std::uint32_t to = starts[pass][byte_of(keys[i], pass)]++;
      other_keys[to] = keys[i], other_places[to] = places[i];
    }
    std::swap(keys, other_keys), std::swap(places, other_places);
  }
  return places;
}

void smallest(const std::int32_t* keys, std::size_t n, std::size_t count, std::int32_t* best, Selection& scratch) {
  const std::int32_t bound = loose_bound_of(keys, n, count, scratch);
  for (auto* array : {&scratch.keys, &scratch.places, &scratch.ranks}) array->resize(std::max(array->size(), n + kBlock));
  std::int32_t *own = scratch.keys.data(), *places = scratch.places.data(), *ranks = scratch.ranks.data();
  std::size_t blocks = 0, kept = 0;
  for (std::size_t at = 0; at < n; at += kBlock) {  // without a branch, which would often be guessed wrong
    ranks[blocks] = std::int32_t(at);
    blocks += at_most(keys + at, bound) != 0;
  }
  for (std::size_t b = 0; b < blocks; ++b)
    for (std::uint32_t mask = at_most(keys + ranks[b], bound); mask; mask &= mask - 1, ++kept)
      own[kept] = keys[places[kept] = ranks[b] + std::countr_zero(mask)];
  if (kept > kMostCounted) {
    scratch.minima.resize(kept);
    std::copy_n(sorted_places(own, places, scratch.minima.data(), ranks, kept), count, best);
    return;
  }
  count_ranks(own, std::int32_t(kept), ranks);
  for (std::size_t i = 0; i < kept; ++i) own[ranks[i]] = places[i];
  std::copy_n(own, count, best);
}

inline std::int64_t total_of(Sums sums) {
  std::int32_t lanes[kWords / 2];
  store(lanes, sums);
  std::int64_t total = 0;
  for (const std::int32_t lane : lanes) total += lane;
  return total;
}

std::int64_t second_product(const Second& second, const std::uint16_t* weights, const std::uint8_t* code) {
  constexpr int kVectors = kRun / kWords;
  const Second::Field* field = second.fields.data();
  const auto next_bits = [&] {
    std::uint64_t bits;
    std::memcpy(&bits, code + field->byte, sizeof bits);
    bits = bits >> field->shift & field->mask;
    ++field;
    return bits;
  };
  std::int64_t total = 0;
  std::uint64_t window = 0;
  Sums sums = no_sums();
  for (std::size_t first = 0; first < second.dim; first += kRun) {
    Words numbers[kVectors];
    const auto add_plane = [&](std::uint64_t bits, Words value) {
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v) numbers[v] = add_where(numbers[v], std::uint32_t(bits >> v * kWords), value);
    };
    for (Words& some : numbers) some = words(0);
    window = window >> kRun | next_bits() << kMemory;
    add_plane(lowest_bit(window), words(1));
    Words value = words(2);
    add_plane(second_bit(window), value);
    for (int plane = 1; plane < second.depths[first]; ++plane) add_plane(next_bits(), value = value + value);
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      const std::size_t at = first + v * kWords;
      const Words even = numbers[v] * load(&second.steps[at]) + load(&second.starts[at]);
      const Words slope = load(&second.slopes[at]) + high_product(high_product(even, even), load(&second.bends[at]));
      sums = add_products(sums, high_product(even, slope), load(weights + at));
    }
    if ((first / kRun + 1) % kRunsPerSum == 0) total += total_of(sums), sums = no_sums();
  }
  return total + total_of(sums);
}

constexpr Kernel kLoops = {set_levels, centroid_products, fill_tables, scan, smallest, second_product};
