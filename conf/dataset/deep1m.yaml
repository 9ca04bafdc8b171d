defaults:
  - _paper_splits
  - _self_

name: deep1m
dim: 96
url: https://storage.yandexcloud.net/yandex-research/ann-datasets/DEEP
files:
  learn: learn.350M.fbin
  base: base.1B.fbin
  query: query.public.10K.fbin
