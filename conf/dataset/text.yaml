# 116,000 sentence embeddings of WordNet's definitions, 384 wide.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: text
folder: data/text
build: python scripts/build_text.py
