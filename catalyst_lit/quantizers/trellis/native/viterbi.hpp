// Viterbi's search for the nearest code, with one row in each 16-bit lane, so that no lane ever
// looks at another. Each kernel includes this with its own vector type.
//
// A step's *state* is the part of its window that is older than the step. A path's *metric* is its
// squared error so far, less the best path's. It is a multiple of 16, and its low bits carry which
// state the path came from, so that one minimum picks both.

constexpr int kStates = 64;
constexpr int kWorst = 65535, kFarthest = 255;  // a cost is the square of a gap of at most this

// Memory for vectors, aligned by hand: std::vector would be compiled without their instruction set.
class WordBuffer {
 public:
  explicit WordBuffer(std::size_t n) : memory_((n + 1) * kBytes) {
    data_ = reinterpret_cast<Words*>(memory_.data() + (0 - reinterpret_cast<std::uintptr_t>(memory_.data())) % kBytes);
  }
  Words* operator+(std::size_t i) const { return data_ + i; }
  Words& operator[](std::size_t i) const { return data_[i]; }

 private:
  std::vector<std::uint8_t> memory_;
  Words* data_;
};

// A step of kBits, before one of kNext. Windows that share their middle bits form a group: they lead
// from each of 2^kNext states to each of 2^kBits. Both functions take `low` off the metrics that they
// read, and return the least that they write.
template <int kBits, int kNext>
struct Butterflies {
  static constexpr int kFrom = 1 << kNext, kTo = 1 << kBits, kGroups = 256 / (kFrom * kTo);

  // With kChoices, `choices` gets a nibble for each new state: the oldest bits of its best window.
  template <bool kChoices>
  static Words forward(const Words* __restrict before, Words low, const Words* __restrict costs,
                       const std::uint8_t* entry_of, Words* __restrict after, Words* __restrict choices) {
    Words lowest = words(kWorst);
    for (int g = 0; g < kGroups; ++g) {
      Words from[kFrom], chosen = words(0), best_of_group = words(kWorst);
      unsigned entry[kFrom];
#pragma GCC unroll 16
      for (int j = 0; j < kFrom; ++j) {
        from[j] = before[j * kGroups + g] - low;
        if (kChoices) from[j] = (from[j] & words(~15)) | words(j);
        entry[j] = entry_of[(j * kGroups + g) * kTo] * sizeof(Words);
      }
#pragma GCC unroll 4
      for (int b = 0; b < kTo; ++b) {
        Words sums[kFrom];
#pragma GCC unroll 16
        for (int j = 0; j < kFrom; ++j) sums[j] = add_capped(from[j], at(costs, entry[j], b));
        const Words best = after[g * kTo + b] = least_of<kFrom>(sums);
        best_of_group = b ? least(best_of_group, best) : best;
        if (!kChoices) continue;
        chosen = b % 4 ? chosen << 4 | (best & words(kFrom - 1)) : best & words(kFrom - 1);
        if (b % 4 == 3) choices[(g * kTo + b) / 4] = chosen;
      }
      lowest = least(lowest, best_of_group);
    }
    return lowest & words(~15);
  }

  static Words backward(const Words* __restrict after, Words low, const Words* __restrict costs,
                        const std::uint8_t* entry_of, Words* __restrict before) {
    Words lowest = words(kWorst);
    for (int g = 0; g < kGroups; ++g) {
      Words to[kTo], best[kFrom];
#pragma GCC unroll 16
      for (int b = 0; b < kTo; ++b) to[b] = after[g * kTo + b] - low;
#pragma GCC unroll 4
      for (int j = 0; j < kFrom; ++j) {
        const unsigned entry = entry_of[(j * kGroups + g) * kTo] * sizeof(Words);
        Words sums[kTo];
#pragma GCC unroll 16
        for (int b = 0; b < kTo; ++b) sums[b] = add_capped(to[b], at(costs, entry, b));
        best[j] = before[j * kGroups + g] = least_of<kTo>(sums);
      }
      lowest = least(lowest, least_of<kFrom>(best));
    }
    return lowest & words(~15);
  }

  // A step's own bits are the low bits of its window, and reach the entry as they are.
  static Words at(const Words* costs, unsigned offset, int own_bits) {
    return *reinterpret_cast<const Words*>(reinterpret_cast<const char*>(costs) + (offset ^ own_bits * sizeof(Words)));
  }

  template <int kCount>
  static Words least_of(const Words* values) {
    if constexpr (kCount == 1) return values[0];
    else return least(least_of<kCount / 2>(values), least_of<kCount / 2>(values + kCount / 2));
  }
};

class Viterbi {
 public:
  Viterbi(const Ring& ring, const Encoding& how)
      : ring_(ring), how_(how), n_steps_(static_cast<int>(ring.steps.size())), row_(ring.coded),
        levels_(std::size_t(ring.coded) * kWords), costs_(ring.squares.size()),
        choices_(std::size_t(n_steps_) * kStates / 4), metrics_(2 * kStates), ranking_(kStates),
        path_(n_steps_), best_path_(n_steps_) {}

  // n <= kWords rows.
  void encode(const float* rows, int n, std::uint8_t* codes) {
    set_costs(rows, n);
    rank_seam_states();
    Words lowest = words(kWorst), next = words(0);
    for (int attempt = 0; attempt < std::min(how_.tries, states(0)); ++attempt) {
      Words rank = words(kWorst);  // the least that has not been tried
      for (int s = 0; s < states(0); ++s) rank = least(rank, ranking_[s] - next);
      rank = rank - (words(0) - next);
      next = rank - words(-1);
      const Words error = close_ring(rank & words(kStates - 1));
      const Words lower = least(lowest, error);
      for (int t = 0; t < n_steps_; ++t)
        best_path_[t] = attempt ? if_equal(lower, lowest, best_path_[t], path_[t]) : path_[t];
      lowest = lower;
    }
    write_codes(n, codes);
  }

 private:
  int bits(int t) const { return ring_.steps[t == n_steps_ ? 0 : t].bits; }
  int states(int t) const { return 256 >> bits(t); }

  void set_costs(const float* rows, int n) {
    const float *__restrict origin = how_.origin, *__restrict top = how_.top, scale = how_.levels_per_unit;
    std::uint16_t *__restrict row = row_.data(), *__restrict levels = levels_.data();
    const int coded = ring_.coded;
    for (int r = 0; r < n; ++r, rows += ring_.dim) {
      for (int j = 0; j < coded; ++j) {
        float level = (rows[j] - origin[j]) * scale + 0.5f;
        level = level > 0 ? level : 0;  // NaN too
        row[j] = static_cast<std::uint16_t>(static_cast<std::int32_t>(level < top[j] ? level : top[j]));
      }
      for (int j = 0; j < coded; ++j) levels[j * kWords + r] = row[j];
    }
    for (int t = 0; t < n_steps_; ++t) {
      const int first = ring_.steps[t].first, last = first + ring_.steps[t].dims;
      for (int e = 0; e < ring_.steps[t].entries(); ++e) {
        Words cost = words(8);  // rounds to the nearest multiple of 16
        for (int j = first; j < last; ++j) {
          const Words apart = least(gap(load(levels + j * kWords), words(how_.levels[j * kMaxEntries + e])), words(kFarthest));
          cost = add_capped(cost, apart * apart);
        }
        costs_[ring_.steps[t].table + e] = cost & words(~15);
      }
    }
  }

  template <bool kChoices>
  Words forward(int t, const Words* before, Words low, Words* after) {
    constexpr decltype(&Butterflies<2, 2>::forward<kChoices>) kByKind[kKinds][kKinds] = {
        {Butterflies<2, 2>::forward<kChoices>, Butterflies<2, 3>::forward<kChoices>, Butterflies<2, 4>::forward<kChoices>},
        {Butterflies<3, 2>::forward<kChoices>, Butterflies<3, 3>::forward<kChoices>, Butterflies<3, 4>::forward<kChoices>},
        {Butterflies<4, 2>::forward<kChoices>, Butterflies<4, 3>::forward<kChoices>, Butterflies<4, 4>::forward<kChoices>}};
    return kByKind[bits(t) - 2][bits(t + 1) - 2](before, low, costs_ + ring_.steps[t].table, ring_.entry_of[bits(t) - 2],
                                                 after, choices_ + t * kStates / 4);
  }

  Words backward(int t, const Words* after, Words low, Words* before) {
    constexpr decltype(&Butterflies<2, 2>::backward) kByKind[kKinds][kKinds] = {
        {Butterflies<2, 2>::backward, Butterflies<2, 3>::backward, Butterflies<2, 4>::backward},
        {Butterflies<3, 2>::backward, Butterflies<3, 3>::backward, Butterflies<3, 4>::backward},
        {Butterflies<4, 2>::backward, Butterflies<4, 3>::backward, Butterflies<4, 4>::backward}};
    return kByKind[bits(t) - 2][bits(t + 1) - 2](after, low, costs_ + ring_.steps[t].table, ring_.entry_of[bits(t) - 2], before);
  }

  // A ring has no start. Each state of step 0 is ranked by the best open path through it. Its number
  // fills the low bits of its rank.
  void rank_seam_states() {
    const int margin = std::min(how_.margin, n_steps_);
    Words *now = metrics_ + 0, *next = metrics_ + kStates, low = words(0);
    for (int s = 0; s < kStates; ++s) now[s] = words(0);
    for (int t = n_steps_ - margin; t < n_steps_; ++t, std::swap(now, next)) low = forward<false>(t, now, low, next);
    for (int s = 0; s < states(0); ++s) ranking_[s] = now[s] - low;
    low = words(0);
    for (int s = 0; s < kStates; ++s) now[s] = words(0);
    for (int t = margin; t-- > 0; std::swap(now, next)) low = backward(t, now, low, next);
    for (int s = 0; s < states(0); ++s)
      ranking_[s] = least(add_capped(ranking_[s], now[s] - low) >> 4, words(kWorst / kStates)) << 6 | words(s);
  }

  // The best path from `seam` back to it: writes each step's bits to `path_`, and returns its error.
  Words close_ring(Words seam) {
    Words *now = metrics_ + 0, *next = metrics_ + kStates, low = words(0), error = words(0), last = words(0);
    for (int s = 0; s < states(0); ++s) now[s] = if_equal(seam, words(s), words(0), words(kWorst));
    for (int t = 0; t < n_steps_; ++t, std::swap(now, next)) {
      error = add_capped(error, low >> 4);
      low = forward<true>(t, now, low, next);
    }
    for (int s = 0; s < states(0); ++s) last = if_equal(seam, words(s), now[s], last);
    Words state = seam;
    for (int t = n_steps_; t-- > 0;) {
      const Words number = state >> 2, *choices = choices_ + t * kStates / 4;
      Words four = words(0);
      for (int i = 0; i < states(t + 1) / 4; ++i) four = four | if_equal(number, words(i), choices[i], words(0));
      four = if_equal(state & words(2), words(0), four >> 8, four);
      four = if_equal(state & words(1), words(0), four >> 4, four);
      path_[t] = state & words((1 << bits(t)) - 1);
      state = ((four & words(15)) << (8 - bits(t + 1)) | state) >> bits(t);
    }
    return add_capped(error, last >> 4);
  }

  void write_codes(int n, std::uint8_t* codes) {
    Words held = words(0);
    for (int t = 0, count = 0, j = 0; j < ring_.size; ++j) {
      for (; count < 8 && t < n_steps_; count += bits(t++)) held = held << bits(t) | best_path_[t];
      std::uint16_t lanes[kWords];
      store(lanes, count >= 8 ? held >> (count - 8) : held << (8 - count));
      count -= 8;
      for (int r = 0; r < n; ++r) codes[r * ring_.size + j] = static_cast<std::uint8_t>(lanes[r]);
    }
  }

  const Ring& ring_;
  const Encoding& how_;
  const int n_steps_;
  std::vector<std::uint16_t> row_, levels_;
  WordBuffer costs_, choices_, metrics_, ranking_, path_, best_path_;
};

void encode(const Ring& ring, const Encoding& how, const float* rows, std::size_t n, std::uint8_t* codes) {
  Viterbi viterbi(ring, how);
  for (std::size_t at = 0; at < n; at += kWords)
    viterbi.encode(rows + at * ring.dim, static_cast<int>(std::min<std::size_t>(kWords, n - at)), codes + at * ring.size);
}
