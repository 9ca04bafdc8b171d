# @package _global_
# Needs the [optuna] extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: maximize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0 # a repeated sweep asks for the same trials, and so skips them
    params:
      loss.lambda_koleo: tag(log, interval(0.002, 0.5))
      model.dout: choice(20, 24, 28, 32, 40)
      optim.lr: tag(log, interval(0.001, 0.01))
