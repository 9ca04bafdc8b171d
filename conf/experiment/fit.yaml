# @package _global_
# The recipe of fit and of catalyst-index build.
loss:
  lambda_koleo: auto
trainer:
  max_epochs: auto
evaluation:
  every_n_epochs: 1
  quantizers: []
decoder:
  hidden: 512
  tried_for: [lattice, trellis, sign]
