# @package _global_
# The output width, each with the largest radius that fits quantizer.bits.
hydra:
  sweeper:
    params:
      model.dout: 16,24,32,40
