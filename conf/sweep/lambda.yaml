# @package _global_
# The weight of KoLeo.
hydra:
  sweeper:
    params:
      loss.lambda_koleo: 0,0.005,0.02,0.1,0.5
