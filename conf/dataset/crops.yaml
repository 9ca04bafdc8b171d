# 225,000 ResNet-18 features of small crops, cut to 96 wide: a stand-in for Deep1M.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: crops
folder: data/crops
build: python scripts/build_crops.py
