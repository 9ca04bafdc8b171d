early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: val/recall@10 # of the quantizer that the network is for
  mode: max
  patience: 3 # validations, which come every evaluation.every_n_epochs
  min_delta: 0.0
  verbose: true
