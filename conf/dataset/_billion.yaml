# @package _global_
# Shared by Deep1B and BigANN: the paper's recipe, and a base that is read once and not kept.
defaults:
  - /experiment/paper@_global_
  - _self_

methods: [catalyst+lattice, opq]
quantizer:
  codecs:
    opq: # Faiss's own, longer training
      rounds: 50
      rotation_rows: null
dataset:
  _target_: catalyst_lit.vectors.published.big_ann_streamed
  n_base: null # null: all rows, and the published ground truth. Else the first so many
  rows_per_part: 1000000 # are in memory at once; a stopped pass loses at most one part
  ray_address: null # a Ray cluster to spread the pass over
  workers: null # or the CPUs of a local Ray
