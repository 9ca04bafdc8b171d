# @package _global_
# The recipe of "Spreading vectors for similarity search", unchanged. It wants a GPU.
defaults:
  - override /model: paper
  - override /loss: triplet
  - override /optim: sgd

methods: [catalyst+lattice, catalyst+opq, pca+lattice, pq, opq]
decoder:
  tried_for: []
loss:
  lambda_koleo: paper # its Table 3: 0.05, 0.02, 0.01 and 0.005 for dout 16, 24, 32 and 40 or more
mining:
  k_pos: 10
  k_neg: 50
  exact: true
trainer:
  max_epochs: 300
evaluation:
  every_n_epochs: 10
sign:
  epochs_ratio: 1.0
