#include "search.hpp"

#include <bit>
#include <numeric>
#include <utility>

namespace staged {
namespace {

constexpr std::size_t kKeysAtOnce = 1 << 16, kLongestStretch = 1 << 12;
constexpr float kTopOfWeights = 8191;  // no sum then overflows
constexpr std::size_t kFetchedAhead = 4;  // candidates
constexpr std::size_t kThinShare = 4;  // where a filter passes fewer rows than 1 in so many, it is applied first

template <typename Vector>
auto* at_least(Vector& array, std::size_t n) {
  if (array.size() < n) array.resize(n);
  return array.data();
}

void check(bool holds) {
  if (!holds) throw std::runtime_error("its lists do not match its codes");
}

double product_of(const float* a, const float* b, std::size_t n) {
  double sums[8] = {};
  std::size_t i = 0;
  for (; i + 8 <= n; i += 8)
    for (std::size_t l = 0; l < 8; ++l) sums[l] += double{a[i + l]} * b[i + l];
  for (; i < n; ++i) sums[0] += double{a[i]} * b[i];
  return std::accumulate(sums, sums + 8, 0.0);
}

// Of a block's keys, those from `begin` up to `end`.
void keep_only(std::int32_t* keys, std::int32_t begin, std::int32_t end) {
#pragma GCC unroll 1
  for (std::int32_t i = 0; i < std::int32_t{kBlock}; ++i) keys[i] = (i >= begin) & (i < end) ? keys[i] : kNever;
}

std::int32_t cell_of(const Segment& segment, std::size_t n_cells, std::int64_t row) {
  std::size_t cell = 0;
  for (std::size_t left = n_cells; left > 1; left -= left / 2) cell += segment.offsets[cell + left / 2] <= row ? left / 2 : 0;
  return std::int32_t(cell);
}

}  // namespace

Lists::Lists(const Code& code, const Segment& segment) {
  const std::size_t n_lists = std::max<std::size_t>(code.n_cells, 1), head = rounded_up(2 * (n_lists + 1) * sizeof(std::int64_t), 64);
  check(segment.size >= head && reinterpret_cast<std::uintptr_t>(segment.codes) % alignof(std::int64_t) == 0);
  spill_starts = reinterpret_cast<const std::int64_t*>(segment.codes);
  n_spilled = spill_starts[n_lists];
  check(n_spilled <= segment.count);
  const std::size_t listed = rounded_up(segment.count + n_spilled, kBlock) / kBlock * block_bytes(code.first->size);
  check(segment.size == head + listed + n_spilled * sizeof(std::uint32_t) + segment.count * code.rest_bytes() + sizeof(std::uint64_t));
  blocks = segment.codes + head;
  spilled = reinterpret_cast<const std::uint32_t*>(blocks + listed);
  rests = blocks + listed + n_spilled * sizeof(std::uint32_t);
}

std::vector<Found> Search::run(const Code& code, const Kernel& kernel, const Request& request) {
  code_ = &code, kernel_ = &kernel, request_ = &request;
  lists_.clear(), stretches_.clear(), candidates_.clear();
  for (const Segment& segment : request.segments) lists_.emplace_back(code, segment);
  prepare();
  if (code.n_cells) route();
  list_stretches();
  scan();
  return rescore();
}

std::vector<std::int32_t> Search::cells_for(const Code& code, const Kernel& kernel, const Request& request) {
  code_ = &code, kernel_ = &kernel, request_ = &request;
  prepare();
  route();
  return cells_;
}

void Search::prepare() {
  const Code& code = *code_;
  float* shifted = at_least(shifted_, code.dim);
  for (std::size_t j = 0; j < code.dim; ++j) shifted[j] = request_->query[j] - code.origin[j];
  const std::size_t n = 2 * code.first->size * kEntries;
  table_unit_ = kernel_->fill_tables(*code.first, shifted, at_least(products_, n), at_least(tables_, n));
}

void Search::route() {
  const Centroids& centroids = *code_->centroids;
  const Reach reach = request_->reach;
  const std::size_t n = centroids.size;
  float* products = at_least(centroid_products_, n);
  centroids.products(*kernel_, shifted_.data(), products, for_centroids_);
  if (request_->cells) return void(cells_ = *request_->cells);
  if (reach.cells < n) {
    const float* offsets = centroids.offsets.data();
    std::int32_t* __restrict keys = at_least(keys_, centroids.padded_size);
    for (std::size_t c = 0; c < n; ++c) keys[c] = ~ordered(products[c] + offsets[c]);
    std::fill(keys + n, keys + centroids.padded_size, kNever);
    const auto best = [&](std::size_t count, std::int32_t* places) {
      kernel_->smallest(keys, centroids.padded_size, count, places, selection_);
    };
    const auto score = [&](std::size_t rank) { return products[cells_[rank]] + offsets[cells_[rank]]; };
    probe(request_->segments, n, reach, cells_, best, [&](std::size_t probed) {
      return std::max(reach.rows, centroids.rows_wanted(reach.usual_rows, probed, score(0) - score(probed - 1)));
    });
  }
  if (reach.cells >= n || cells_.size() == n) cells_.resize(n), std::iota(cells_.begin(), cells_.end(), 0);
}

// Where every cell is probed, the spilled vectors would only repeat rows.
void Search::list_stretches() {
  const std::vector<std::int32_t>* cells = code_->n_cells ? &cells_ : request_->cells;
  for (std::int32_t segment = 0; std::size_t(segment) < lists_.size(); ++segment) {
    if (!cells) add_stretches(segment, -1, false);
    else for (const std::int32_t cell : *cells) add_stretches(segment, cell, cells->size() < code_->n_cells);
  }
}

void Search::add_stretches(std::int32_t p, std::int32_t cell, bool with_spilled) {
  const Segment& segment = request_->segments[p];
  const auto [first_row, last_row] = cell < 0 ? std::pair<std::size_t, std::size_t>(0, segment.count) : rows_of(segment, cell);
  const std::size_t before = code_->n_cells ? lists_[p].spill_starts[cell] : 0;
  const std::size_t after = with_spilled ? lists_[p].spill_starts[cell + 1] : before;
  check(before <= after && after <= lists_[p].n_spilled);
  const std::size_t left = segment.rows.allowed ? rows_left(segment.rows, first_row, last_row) : last_row - first_row;
  if (!left && before == after) return;
  const bool thin = kThinShare * left < last_row - first_row;
  if (thin && before == after) return add_wanted_rows(p, cell, first_row, last_row, before);
  for (std::size_t begin = first_row + before, end = last_row + after; begin < end; begin += kLongestStretch)
    stretches_.push_back({p, cell, begin, last_row + before, std::min(end, begin + kLongestStretch), before, 0, thin});
}

// A stretch for each block that has a wanted row, so that the other blocks are never read.
void Search::add_wanted_rows(std::int32_t p, std::int32_t cell, std::size_t first_row, std::size_t last_row, std::size_t before) {
  const RowSet& rows = request_->segments[p].rows;
  const std::size_t earlier = stretches_.size();
  for (std::size_t word = first_row / 64; word * 64 < last_row; ++word)
    for (std::uint64_t bits = rows.wanted(word) & rows_within(word, first_row, last_row); bits; bits &= bits - 1) {
      const std::size_t listing = word * 64 + std::countr_zero(bits) + before;
      if (stretches_.size() > earlier && stretches_.back().first_block() == listing / kBlock) stretches_.back().end = listing + 1;
      else stretches_.push_back({p, cell, listing, last_row + before, listing + 1, before, 0, true});
    }
}

std::size_t Search::row_of(const Stretch& stretch, std::size_t listing) const {
  if (listing < stretch.spilled) return listing - stretch.earlier_spilled;
  const std::size_t row = lists_[stretch.segment].spilled[stretch.earlier_spilled + listing - stretch.spilled];
  check(row < request_->segments[stretch.segment].count);
  return row;
}

void Search::scan() {
  const Tables tables = {code_->first->size, tables_.data(), table_unit_};
  const std::size_t stride = block_bytes(tables.planes), most_keys = std::max(kKeysAtOnce, 4 * request_->shortlist);
  const auto blocks_of = [&](const Stretch& stretch) { return lists_[stretch.segment].blocks + stretch.first_block() * stride; };
  std::size_t n_keys = 0;
  for (std::size_t s = 0; s < stretches_.size(); ++s) {
    Stretch& own = stretches_[s];
    const Stretch& next = stretches_[std::min(s + 1, stretches_.size() - 1)];
    const std::size_t n = own.n_blocks() * kBlock, skipped = own.begin % kBlock, count = own.end - own.begin;
    std::int32_t* keys = at_least(keys_, n_keys + n) + n_keys;
    kernel_->scan(tables, blocks_of(own), own.n_blocks(), code_->n_cells ? centroid_products_[own.cell] : 0, keys, blocks_of(next),
                  blocks_of(next) + next.n_blocks() * stride);
    keep_only(keys, skipped, kBlock);
    keep_only(keys + n - kBlock, 0, skipped + count + kBlock - n);
    for (std::size_t i = 0; own.thin && i < count; ++i) {
      const std::size_t row = row_of(own, own.begin + i);
      keys[skipped + i] = request_->segments[own.segment].rows.wanted(row / 64) >> row % 64 & 1 ? keys[skipped + i] : kNever;
    }
    std::int32_t* owners = at_least(owners_, (n_keys + n) / kBlock + kBlock) + n_keys / kBlock;
    for (std::size_t b = 0; b < own.n_blocks(); b += kBlock) std::fill_n(owners + b, kBlock, std::int32_t(s));
    own.place = n_keys;
    n_keys += n;
    if (n_keys >= most_keys || &own == &next) harvest(std::exchange(n_keys, 0));
  }
}

// Adds the best rows among the keys to the candidates. Some listings repeat a row, or are of one
// that may not be found, so it takes more of them until there are enough.
void Search::harvest(std::size_t n_keys) {
  const std::size_t wanted = request_->shortlist, earlier = candidates_.size();
  const std::vector<Candidate> before = candidates_;
  for (std::size_t count = wanted + (code_->n_cells ? wanted / 2 : 0);; count *= 2) {
    count = std::min(count, n_keys);
    std::int32_t* places = at_least(places_, count);
    kernel_->smallest(keys_.data(), n_keys, count, places, selection_);
    candidates_ = before;
    for (std::size_t i = 0; i < count && keys_[places[i]] != kNever; ++i) {
      const Stretch& stretch = stretches_[owners_[places[i] / kBlock]];
      const std::size_t listing = stretch.first_block() * kBlock + places[i] - stretch.place;
      candidates_.push_back({keys_[places[i]], stretch.segment, listing < stretch.spilled ? stretch.cell : -1, row_of(stretch, listing)});
    }
    std::inplace_merge(candidates_.begin(), candidates_.begin() + earlier, candidates_.end(),
                       [](const Candidate& a, const Candidate& b) { return a.key < b.key; });
    keep_distinct();
    const std::int32_t last = keys_[places[count - 1]];
    if (count == n_keys || last == kNever || (candidates_.size() == wanted && candidates_.back().key <= last)) return;
  }
}

// Leaves the first candidate of each row that may be found, up to the length of the shortlist.
void Search::keep_distinct() {
  const int bits = std::bit_width(4 * candidates_.size() + 1);
  seen_.assign(std::size_t{1} << bits, 0);
  std::size_t kept = 0;
  for (std::size_t i = 0; i < candidates_.size() && kept < request_->shortlist; ++i) {
    const Candidate own = candidates_[i];
    const std::uint64_t name = own.row * lists_.size() + own.segment + 1;
    std::size_t slot = name * 0x9e3779b97f4a7c15 >> (64 - bits);
    while (seen_[slot] && seen_[slot] != name) slot = (slot + 1) & (seen_.size() - 1);
    candidates_[kept] = own;
    kept += !std::exchange(seen_[slot], name) & request_->segments[own.segment].rows.has(own.row);
  }
  candidates_.resize(kept);
}

std::vector<Found> Search::rescore() {
  const Code& code = *code_;
  const std::size_t planes = code.first->size, stride = block_bytes(planes), rest_bytes = code.rest_bytes();
  const auto listing_of = [&](const Candidate& own) {
    const std::size_t before = code.n_cells ? lists_[own.segment].spill_starts[own.cell] : 0;
    check(before <= lists_[own.segment].n_spilled);
    return own.row + before;
  };
  for (Candidate& own : candidates_)
    if (own.cell < 0 && code.n_cells) own.cell = cell_of(request_->segments[own.segment], code.n_cells, own.row);
  const auto fetch = [&](std::size_t i) {
    if (i >= candidates_.size()) return;
    const Candidate& own = candidates_[i];
    const std::uint8_t* rest = lists_[own.segment].rests + own.row * rest_bytes;
    for (std::size_t at = 0; at < rest_bytes + 63; at += 64) prefetch(rest + std::min(at, rest_bytes));
    const RowSet& rows = request_->segments[own.segment].rows;
    if (i < 2 * request_->k && rows.narrow_labels) prefetch(rows.narrow_labels + own.row);
    const std::uint8_t* block = lists_[own.segment].blocks + listing_of(own) / kBlock * stride;
    for (std::size_t at = 0; at < stride; at += 64) prefetch(block + at);
  };
  for (std::size_t i = 0; i < kFetchedAhead; ++i) fetch(i);

  const float* query = request_->query;
  for (std::size_t i = 0; i < code.origin_tables.size(); ++i) products_[i] += code.origin_tables[i];
  float* values = at_least(values_, code.axes.size());
  for (std::size_t j = 0; j < code.axes.size(); ++j) values[j] = query[code.axes[j]] * code.scales[j];
  weights_.assign(code.second->steps.size(), 0);
  const double unit = kernel_->set_levels(values, code.axes.size(), kTopOfWeights, weights_.data());
  const double of_mean = product_of(query, code.mean.data(), code.dim);

  std::vector<Found> found;
  found.reserve(std::min(request_->k, candidates_.size()));
  const float *low = products_.data(), *high = low + planes * kEntries;
  for (std::size_t i = 0; i < candidates_.size(); ++i) {
    fetch(i + kFetchedAhead);
    const Candidate& own = candidates_[i];
    const std::size_t listing = listing_of(own);
    const std::uint8_t* block = lists_[own.segment].blocks + listing / kBlock * stride;
    const std::uint8_t* rest = lists_[own.segment].rests + own.row * rest_bytes;
    float sums[4] = {};
    for (std::size_t j = 0; j < planes; j += 4)
      for (std::size_t l = 0; l < 4; ++l) {
        const unsigned byte = block[(j + l) * kBlock + listing % kBlock];
        sums[l] += low[(j + l) * kEntries + (byte & 15)] + high[(j + l) * kEntries + (byte >> 4)];
      }
    const double first = gain_of(block[planes * kBlock + listing % kBlock * sizeof(float)]) * (sums[0] + sums[1] + (sums[2] + sums[3]));
    const std::int64_t levels = kernel_->second_product(*code.second, weights_.data(), rest + sizeof(float) + 1);
    const double second = gain_of(rest[sizeof(float)]) * unit * levels;
    const double centroid = code.n_cells ? centroid_products_[own.cell] + code.origin_products[own.cell] : 0;
    float size;  // what the point is divided by, or else half its square
    std::memcpy(&size, rest, sizeof size);
    const double product = of_mean + centroid + first + second;
    const double score = code.scaled ? product / size : code.products ? product : product - size;
    check(score == score);
    if (found.size() == request_->k && score < found[0].score) continue;
    keep(found, request_->k, Found{score, request_->segments[own.segment].rows.label(own.row), std::int64_t(own.row), own.segment, own.cell, own.key});
  }
  std::sort(found.begin(), found.end(), better);
  return found;
}

}  // namespace staged
