# @package _global_
# 12 networks, each at 5 radii. 24, 36 and 79 fill 64 bits at dout 40, 32 and 24.
hydra:
  sweeper:
    params:
      loss.lambda_koleo: 0.005,0.02,0.1
      model.dout: 16,24,32,40
      quantizer.r2: 10,24,36,79,200
      loss.end_to_end: false
      evaluation.bits: 64
