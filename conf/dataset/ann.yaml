# An ann-benchmarks set: dataset=ann dataset.name=glove-100-angular
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.published.ann_benchmarks
name: sift-128-euclidean
url: https://ann-benchmarks.com
path: null # a copy that you already have
cache: ${cache}
metric: auto # the file's own
