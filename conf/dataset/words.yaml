# 342,918 word vectors from spaCy's en_core_web_lg, 300 wide.
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: words
folder: data/words
build: python scripts/build_words.py PATH/vocab/vectors
