# 124,000 SIFT descriptors that come with the package.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: photos
