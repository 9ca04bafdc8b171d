# Keeps the best checkpoints in checkpoints/kept/. A run writes last.ckpt in any case.
model_checkpoint:
  _target_: pytorch_lightning.callbacks.ModelCheckpoint
  monitor: val/recall@10
  mode: max
  save_top_k: 1
