# @package _global_
# Codes of 10 bytes for ColBERT's tokens, scored by MaxSim. benchmarks/tokens/training.py has the parts.
defaults:
  - override /dataset: tokens

quantizer:
  bits: 80
metrics:
  maxsim_overlap:
    _target_: benchmarks.tokens.training.overlap
    folder: ${dataset.folder}
methods: [catalyst+trellis+plain, pca+trellis, kmeans+trellis]
figures: []
