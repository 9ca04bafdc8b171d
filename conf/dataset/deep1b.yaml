defaults:
  - deep1m
  - _billion
  - _self_

name: deep1b
files:
  ground_truth: ../deep_new_groundtruth.public.10K.bin
