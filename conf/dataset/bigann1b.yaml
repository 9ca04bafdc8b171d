defaults:
  - bigann1m
  - _billion
  - _self_

name: bigann1b
files:
  ground_truth: GT.public.1B.ibin
