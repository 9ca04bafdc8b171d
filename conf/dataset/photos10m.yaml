# 10,910,000 SIFT descriptors of slanted views of about 45 pictures.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: photos10m
folder: data/photos10m
build: python scripts/build_many_photos.py
