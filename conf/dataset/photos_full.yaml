# 800,000 SIFT descriptors of 19 photographs.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: photos_full
folder: data/photos
build: python scripts/build_photos.py full
