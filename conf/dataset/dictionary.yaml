# 305,000 sentence embeddings from WordNet and GCIDE, 384 wide.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: dictionary
folder: data/dictionary
build: python scripts/build_dictionary.py 384
