# 15,571 medical answers through MiniLM, with labelled questions. To train on labels too:
# dataset.train_pairs=data/medquad/train.qrels
defaults:
  - _sizes
  - _self_

_target_: catalyst_lit.vectors.splits.from_folder
name: medquad
folder: data/medquad
build: python scripts/build_medquad.py pairs.jsonl.gz
metric: cosine
train_queries: ${.folder}/train.npy
qrels: ${.folder}/query.qrels
