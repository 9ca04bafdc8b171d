# @package _global_
# The paper's Table 3: the best λ for each width, with the triplet loss at r² = 100. 28 networks.
hydra:
  sweeper:
    params:
      loss: triplet
      quantizer.r2: 100
      quantizer.bits: 128 # room for that radius at every width
      model.dout: 16,24,32,40
      loss.lambda_koleo: 0,0.002,0.005,0.01,0.02,0.05,0.1
