// A trellis's steps and tables, and what a code means (docs/formats.md). ../reference.py is its twin.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace trellis {

// A step of 2 or 3 bits chooses among kEntries points, and one of 4 bits among twice as many. A scan
// looks only at an entry's low nibble, and takes the cheaper of the points that share it.
constexpr int kEntries = 16, kMaxEntries = 32, kKinds = 3;
constexpr int kMaxDim = 4096, kMaxStepDims = 4, kMinBits = 8, kMaxSize = kMaxDim * 4 / 8;
constexpr int kMaxPoint = 1 << 23;  // with kMaxQuery, keeps every sum exact in a double
constexpr int kMaxQuery = 1 << 23;
constexpr int kBlock = 64;  // codes are scanned in blocks: byte 0 of these many, then byte 1, ...

struct Step {
  int bits, dims;  // that it takes in, and that it gives
  int first;       // of its dimensions
  int table;       // where its entries start in a table of all steps' entries
  int byte, shift;  // its window ends in this byte of the code, so many bits above the lowest

  int entries() const { return bits == 4 ? kMaxEntries : kEntries; }
};

// How a scan finds the low nibble of a step's entry without shifting. A window has the high bits of the byte that it
// ends in, and the other bits from the byte before. A mask joins the two into the window, turned. A
// box is linear, so the entry is a matrix of bits times that. Likewise, of the three nibbles that a
// window touches, a mask joins the outer two, and the entry is outer[those] ^ inner[the third].
struct Window {
  std::uint8_t outer[kEntries], inner[kEntries];
  std::uint64_t matrix;                  // byte 7 - i has the bits that add up to bit i of the entry
  std::uint32_t byte_mask, nibble_mask;  // the bits of the newest byte, or nibble, four times
};

// Planes that a scan has a loop of its own for. Both nibbles have the same windows: those of one step
// of 4 bits, or of two steps of 2 bits, of which the second ends with the nibble or one bit before.
enum class Pattern : std::uint8_t { any, fours, even_twos, odd_twos };

// The steps that end in one byte of the code: up to two in each nibble.
struct Plane {
  int first;  // of those steps
  std::uint8_t in_high, in_low;
  Pattern pattern;
  int run_end;  // the first later plane of another pattern
};

// A point p is divided by max(|p|, base + slope * |p|²). That line is the chord of the square root
// over the usual lengths, so those points get length 1, and a scan has a bound that adds up by step.
struct Sphere {
  double base, slope;
  double gap;  // the most that the square root is above the line

  Sphere(double shortest, double longest)
      : base(shortest * longest / (shortest + longest)), slope(1 / (shortest + longest)),
        gap((longest - shortest) * (longest - shortest) * slope / 4) {}
  double divisor(double square) const { return std::max(std::sqrt(square), base + slope * square); }
};

struct Ring {
  // `shape` is (n_steps, 2): bits and dimensions. `boxes` is (3, 16), for steps of 2, 3 and 4 bits.
  // `points` is (dim, kMaxEntries). Throws std::invalid_argument unless they make a trellis.
  Ring(const std::uint8_t* shape, std::size_t n_steps, const std::uint8_t* boxes,
       const std::int32_t* points, std::size_t dim);

  // Calls visit(step, entry) for every step. Byte j of the code is code[j * stride].
  template <typename Visit>
  [[gnu::always_inline]] void read(const std::uint8_t* code, std::size_t stride, Visit visit) const {
    std::uint16_t pairs[kMaxSize];  // each byte below the one before it
    unsigned pair = (code[(size - 2) * stride] << 8 | code[(size - 1) * stride]) >> padding;
    for (int j = 0; j < size; ++j) pairs[j] = static_cast<std::uint16_t>(pair = pair << 8 | code[j * stride]);
    for (const Step& step : steps) visit(step, entry_of[step.bits - 2][pairs[step.byte] >> step.shift & 255]);
  }

  // `dim` values, in units of `unit` or, with a `sphere`, scaled onto it.
  void decode(const std::uint8_t* code, std::size_t stride, const Sphere* sphere, double unit, float* point) const;

  int dim, coded = 0;  // dimensions from `coded` on have the value of entry 0
  int bits = 0, size, padding;
  std::vector<Step> steps;
  std::vector<Window> windows;
  std::vector<Plane> planes;
  std::uint8_t entry_of[kKinds][256];  // by a step's bits, less 2, and its window
  std::vector<float> points;      // by dimension and entry: whole numbers, which a float holds exactly
  std::vector<double> squares;    // by step and entry
  double rest_square = 0;         // of the dimensions that no step gives
};

}  // namespace trellis
