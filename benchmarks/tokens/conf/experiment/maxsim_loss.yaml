# @package _global_
# A catalyzer that also learns to rank whole documents by MaxSim.
defaults:
  - maxsim
  - _self_

callbacks:
  maxsim:
    _target_: benchmarks.tokens.training.ListwiseMaxSim
    folder: ${dataset.folder}
    weight: 1.0
methods: [catalyst+trellis+plain]
