// The table scan: which codes of a block may still be matches. Each kernel includes this with its
// own vector type. An entry is a nibble whatever the code, so no look-up can leave its table.

// A loop that is written out, so that its vectors stay in registers.
#define EACH(i, count) _Pragma("GCC unroll 4") for (int i = 0; i < (count); ++i)

constexpr int kPerBlock = kBlock / kBytes;                    // vectors in a plane
constexpr int kBlocksAbreast = std::max(1, kAbreast / kPerBlock);  // share the loads of their tables

constexpr int kPrefetched = 64;  // planes ahead; the hardware does not foresee a first pass's gaps

// Any address will do: nothing is read from one that is not there.
inline void prefetch([[maybe_unused]] const std::uint8_t* from, [[maybe_unused]] std::size_t offset) {
#ifdef __GNUC__
  __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::uintptr_t>(from) + offset));
#endif
}

// Finds each step's entries in kN vectors of codes, with shuffles of their nibbles.
template <int kN>
class NibbleReader {
 public:
  void start(int v, Bytes before) { oldest_[v] = middle_[v] = high_nibbles(before), newest_[v] = low_nibbles(before); }

  // `windows` start at the plane's first step, t.
  template <Pattern kPattern, typename Visitor>
  void read(const Plane& plane, std::size_t t, const Window* windows, const Bytes* planes, Visitor& visitor) {
    constexpr bool kAny = kPattern == Pattern::any;
#pragma GCC unroll 2
    for (int half = 0; half < 2; ++half) {
      EACH(v, kN) {
        oldest_[v] = middle_[v], middle_[v] = newest_[v];
        newest_[v] = half ? low_nibbles(planes[v]) : high_nibbles(planes[v]);
      }
      const int count = kAny ? (half ? plane.in_low : plane.in_high) : kPattern == Pattern::fours ? 1 : 2;
      if (half && !count) break;  // every nibble ends a step, but for the padding
      EACH(v, kN) visitor.step(t, v, entries(v, windows[0], kPattern == Pattern::fours), !half);
      if (count == 2) {
        if (kAny ? windows[1].nibble_mask == 0x0f0f0f0f : kPattern == Pattern::even_twos) {
          EACH(v, kN) visitor.step(t + 1, v, entries(v, windows[1], true), false);
        } else {
          EACH(v, kN) visitor.step(t + 1, v, entries(v, windows[1], false), false);
        }
      }
      t += count;
      if (kAny) windows += count;
    }
  }

 private:
  Bytes entries(int v, const Window& window, bool ends_nibble) const {
    if (ends_nibble) return newest_[v] ^ look_up(table(window.inner), middle_[v]);
    return look_up(table(window.outer), mix(bytes(window.nibble_mask), newest_[v], oldest_[v])) ^
           look_up(table(window.inner), middle_[v]);
  }

  Bytes oldest_[kN], middle_[kN], newest_[kN];
};

#ifdef WITH_GFNI
// The same with one instruction that multiplies each byte by a matrix of bits.
template <int kN>
class Reader {
 public:
  void start(int v, Bytes before) { before_[v] = before; }

  template <Pattern kPattern, typename Visitor>
  void read(const Plane& plane, std::size_t t, const Window* windows, const Bytes* planes, Visitor& visitor) {
    const int count = kPattern == Pattern::any ? plane.in_high + plane.in_low : kPattern == Pattern::fours ? 2 : 4;
    EACH(i, 4) {
      if (i && i >= count) break;
      const Window& window = windows[i];
      const bool ends_byte = kPattern == Pattern::fours ? i == 1 : kPattern == Pattern::even_twos && i == 3;
      const __m512i matrix = _mm512_set1_epi64(window.matrix);
      EACH(v, kN) {
        const Bytes turned = ends_byte ? planes[v] : mix(bytes(window.byte_mask), planes[v], before_[v]);
        visitor.step(t + i, v, Bytes{_mm512_gf2p8affine_epi64_epi8(turned.v, matrix, 0)}, !i);
      }
    }
    EACH(v, kN) before_[v] = planes[v];
  }

 private:
  Bytes before_[kN];
};
constexpr int kBlocksOfPlanes = kBlocksAbreast;
#else
template <int kN>
using Reader = NibbleReader<kN>;
constexpr int kBlocksOfPlanes = std::max(1, kBlocksAbreast / 2);  // its nibbles need the registers
#endif

// Reads the planes from j to `end`, which are of one pattern.
template <Pattern kPattern, int kN, typename Visitor>
[[gnu::always_inline]] inline void read_run(Reader<kN>& reader, const Plane* planes, const Window* windows,
                                            const std::uint8_t* const* codes, std::size_t j, std::size_t end,
                                            std::size_t ahead, Visitor& visitor) {
  std::size_t t = planes[j].first;
  for (const Window* first = windows + t; j < end; ++j, t += kPattern == Pattern::fours ? 2 : 4) {
    if (kPattern == Pattern::any) t = planes[j].first, first = windows + t;
    Bytes loaded[kN];
    EACH(v, kN) {
      loaded[v] = load(codes[v] + j * kBlock);
      if (v % kPerBlock == 0) prefetch(codes[v], ahead + j * kBlock);
    }
    reader.template read<kPattern>(planes[j], t, first, loaded, visitor);
    visitor.end_plane(j);
  }
}

// Calls visitor.step for the steps of the first `n_planes`, and visitor.end_plane after each plane.
template <int kN, typename Visitor>
[[gnu::always_inline]] inline void read_planes(const Ring& ring, const std::uint8_t* const* codes, int n_planes,
                                               Visitor& visitor) {
  const std::size_t last = std::size_t(ring.size - 1) * kBlock;
  const std::size_t ahead = std::size_t(std::max(kBlocksOfPlanes, kPrefetched / ring.size)) * ring.size * kBlock;
  Reader<kN> reader;
  EACH(v, kN) {  // before the first plane come the ring's last 8 bits
    const Bytes byte = load(codes[v] + last);
    reader.start(v, ring.padding ? funnel(load(codes[v] + last - kBlock), byte, ring.padding) : byte);
    if (v % kPerBlock == 0) prefetch(codes[v], ahead + last);
  }
  const Window* windows = ring.windows.data();
  const Plane* planes = ring.planes.data();
  for (std::size_t j = 0; j < std::size_t(n_planes);) {
    const std::size_t end = std::min(planes[j].run_end, n_planes);
    switch (planes[j].pattern) {
      case Pattern::any: read_run<Pattern::any>(reader, planes, windows, codes, j, end, ahead, visitor); break;
      case Pattern::fours: read_run<Pattern::fours>(reader, planes, windows, codes, j, end, ahead, visitor); break;
      case Pattern::even_twos: read_run<Pattern::even_twos>(reader, planes, windows, codes, j, end, ahead, visitor); break;
      case Pattern::odd_twos: read_run<Pattern::odd_twos>(reader, planes, windows, codes, j, end, ahead, visitor); break;
    }
    j = end;
  }
}

template <int kN, typename Visitor>
[[gnu::always_inline]] inline void read_entries(const Ring& ring, const std::uint8_t* const* entries, int n_planes,
                                                Visitor& visitor) {
  const Plane* planes = ring.planes.data();
  for (int j = 0, t = 0; j < n_planes; ++j) {
    const int count = planes[j].in_high + planes[j].in_low;
    EACH(i, 4) {
      if (i && i >= count) break;
      EACH(v, kN) visitor.step(t, v, load(entries[v] + std::size_t(t) * kBlock), !i);
      ++t;
    }
    visitor.end_plane(j);
  }
}

struct EntryWriter {
  std::uint8_t* to;
  void step(std::size_t t, int v, Bytes entries, bool) { store(to + t * kBlock + v * kBytes, entries); }
  void end_plane(std::size_t) {}
};

template <int kN>
struct CostAdder {
  const std::uint8_t* costs;
  const std::uint32_t* weights;
  Bytes sums[kN];
  Totals totals[kN];

  CostAdder() = default;
  explicit CostAdder(const Probe& probe) : costs(probe.costs), weights(probe.weights) {
    for (int v = 0; v < kN; ++v) sums[v] = bytes(0), totals[v] = no_totals();
  }
  void step(std::size_t t, int v, Bytes entries, bool first_of_plane) {
    const Bytes cost = look_up(table(costs + t * kEntries), entries);
    sums[v] = first_of_plane ? cost : add_capped(sums[v], cost);
  }
  void end_plane(std::size_t j) {
    EACH(v, kN) totals[v] = add_capped(totals[v], sums[v], weight(weights + 2 * j));
  }
};

template <int kN, int kProbes>
struct GroupAdder {
  CostAdder<kN> adders[kProbes];

  void step(std::size_t t, int v, Bytes entries, bool first_of_plane) {
    EACH(p, kProbes) adders[p].step(t, v, entries, first_of_plane);
  }
  void end_plane(std::size_t j) {
    EACH(p, kProbes) adders[p].end_plane(j);
  }
};

[[gnu::flatten]] void sift(const Ring& ring, const Probe* const* probes, int n_planes, Blocks blocks, int n,
                           std::uint64_t* kept) {
  constexpr int kN = std::max(1, kAbreast / 2), kProbes = kAbreast;  // three registers for each pair
  for (int first = 0; first < kGroup; first += kProbes)
    for (int at = 0; at < n * kPerBlock; at += kN) {
      const std::uint8_t* from[kN];
      int block[kN];
      EACH(v, kN) {
        block[v] = std::min((at + v) / kPerBlock, n - 1);
        from[v] = blocks.first + block[v] * blocks.stride + (at + v) % kPerBlock * kBytes;
      }
      GroupAdder<kN, kProbes> group;
      EACH(p, kProbes) group.adders[p] = CostAdder<kN>(*probes[first + p]);
      read_entries<kN>(ring, from, n_planes, group);
      EACH(p, kProbes) {
        EACH(v, kN) kept[first + p] |= std::uint64_t{any_within(group.adders[p].totals[v], probes[first + p]->limit)} << block[v];
      }
    }
}

void spread(const Ring& ring, const std::uint8_t* planes, int n, std::uint8_t* entries) {
  for (std::size_t b = 0; b < std::size_t(n); ++b) {
    const std::uint8_t* codes[kPerBlock];
    for (int v = 0; v < kPerBlock; ++v) codes[v] = planes + b * ring.size * kBlock + v * kBytes;
    EntryWriter writer = {entries + b * ring.steps.size() * kBlock};
    read_planes<kPerBlock>(ring, codes, ring.size, writer);
  }
}

// Filters numbers[at:n], kBlocks at a time while there are as many.
template <int kBlocks, bool kIsEntries>
[[gnu::flatten]] int filter_some(const Ring& ring, const Probe& probe, int n_planes, Blocks blocks, int* numbers,
                                 int at, int n, int kept, std::uint64_t* masks) {
  constexpr int kN = kBlocks * kPerBlock;
  const std::uint16_t limit = probe.limit;
  for (; at + kBlocks <= n; at += kBlocks) {
    const std::uint8_t* from[kN];
    EACH(v, kN)
      from[v] = blocks.first + numbers[at + v / kPerBlock] * blocks.stride + v % kPerBlock * kBytes;
    CostAdder<kN> adder(probe);
    if constexpr (kIsEntries) read_entries<kN>(ring, from, n_planes, adder);
    else read_planes<kN>(ring, from, n_planes, adder);
    EACH(b, kBlocks) {
      const Totals* totals = adder.totals + b * kPerBlock;
      bool any = false;
      EACH(v, kPerBlock) any |= any_within(totals[v], limit);
      if (masks && any) {
        masks[kept] = 0;
        EACH(v, kPerBlock) masks[kept] |= within(totals[v], limit) << v * kBytes;
        if (probe.totals) {
          EACH(v, kPerBlock) store(probe.totals + numbers[at + b] * kBlock + v * kBytes, totals[v]);
        }
      }
      numbers[kept] = numbers[at + b];
      kept += any;
    }
  }
  if constexpr (kBlocks > 1)
    if (at < n) return filter_some<1, kIsEntries>(ring, probe, n_planes, blocks, numbers, at, n, kept, masks);
  return kept;
}

int filter(const Ring& ring, const Probe& probe, int n_planes, Blocks blocks, int* numbers, int n, std::uint64_t* masks) {
  return blocks.entries ? filter_some<kBlocksAbreast, true>(ring, probe, n_planes, blocks, numbers, 0, n, 0, masks)
                        : filter_some<kBlocksOfPlanes, false>(ring, probe, n_planes, blocks, numbers, 0, n, 0, masks);
}
