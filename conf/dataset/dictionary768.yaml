# 62,000 embeddings of short texts from WordNet and GCIDE, 768 wide.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: dictionary768
folder: data/dictionary768
build: python scripts/build_dictionary.py 768
