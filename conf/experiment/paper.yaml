# @package _global_
# The recipe of "Spreading vectors for similarity search", unchanged. It wants a GPU.
defaults:
  - override /model: paper
  - override /loss: triplet
  - override /optim: sgd

loss:
  lambda_koleo: 0.02
mining:
  k_pos: 10
  k_neg: 50
  exact: true
trainer:
  max_epochs: 300
evaluation:
  every_n_epochs: 10
sign:
  lambda_koleo: 0.005 # the paper's value for its widest output
  epochs_ratio: 1.0
