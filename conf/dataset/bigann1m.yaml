defaults:
  - _paper_splits
  - _self_

name: bigann1m
dim: 128
url: https://dl.fbaipublicfiles.com/billion-scale-ann-benchmarks/bigann
files:
  learn: learn.100M.u8bin
  base: base.1B.u8bin
  query: query.public.10K.u8bin
