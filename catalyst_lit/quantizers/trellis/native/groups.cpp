#include "groups.hpp"

#include <cmath>
#include <numeric>

namespace trellis {
namespace {

constexpr std::size_t kWidening = 3;

}  // namespace

void GroupSearch::start(const CentroidGroups& groups, Isa isa, const float* row, std::size_t first) {
  groups_ = &groups, isa_ = isa, row_ = row;
  wanted_ = std::clamp<std::size_t>(first, 1, groups.n_centroids());
  found_.clear();
  found_places_.clear();
  panels_.resize(groups.panels[1]);
  std::iota(panels_.begin(), panels_.end(), 0);
  score(panels_, leader_keys_);
}

void GroupSearch::best(std::size_t count, std::int32_t* centroids) {
  while (found_.size() < count) find_more();
  std::copy_n(found_.begin(), count, centroids);
}

void GroupSearch::score(const std::vector<std::int32_t>& panels, Aligned<std::int32_t>& keys) const {
  const CentroidGroups& own = *groups_;
  const Projection axes = {own.mean.size(), own.biases.size(), own.mean.data(), own.weights.data(), own.top, own.unit};
  keys.resize(panels.size() * kAxesPerPanel);
  kernel_for(isa_).panel_keys(axes, own.biases.data(), row_, panels.data(), panels.size(), keys.data());
}

// The best groups, of which there are enough to hold the centroids that are wanted.
void GroupSearch::open_groups() {
  const CentroidGroups& own = *groups_;
  std::size_t count = own.least_opened + static_cast<std::size_t>(std::ceil(wanted_ * own.groups_for_each));
  for (std::size_t held = 0; held < wanted_; count *= 2) {
    opened_.resize(std::min(count, own.n_groups()));
    staged::kernel_for(isa_).smallest(leader_keys_.data(), leader_keys_.size(), opened_.size(), opened_.data(), selection_);
    held = 0;
    for (const std::int32_t group : opened_) held += own.firsts[group + 1] - own.firsts[group];
  }
}

// Groups that were open before come first again, so the centroids that were found keep their places.
void GroupSearch::find_more() {
  const CentroidGroups& own = *groups_;
  open_groups();
  panels_.clear();
  panel_firsts_.clear();
  for (const std::int32_t group : opened_)
    for (std::int32_t panel = own.panels[group + 1]; panel < own.panels[group + 2]; ++panel) {
      panels_.push_back(panel);
      panel_firsts_.push_back(own.firsts[group] + (panel - own.panels[group + 1]) * kAxesPerPanel);
    }
  score(panels_, keys_);
  for (const std::int32_t place : found_places_) keys_[place] = staged::kNever;
  places_.resize(wanted_ - found_.size());
  staged::kernel_for(isa_).smallest(keys_.data(), keys_.size(), places_.size(), places_.data(), selection_);
  for (const std::int32_t place : places_) {
    found_places_.push_back(place);
    found_.push_back(panel_firsts_[place / kAxesPerPanel] + place % kAxesPerPanel);
  }
  wanted_ = std::min(kWidening * wanted_, own.n_centroids());
}

}  // namespace trellis
