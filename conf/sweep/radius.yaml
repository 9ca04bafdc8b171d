# @package _global_
# One network serves all radii. With loss.end_to_end=true each radius trains its own.
hydra:
  sweeper:
    params:
      model.dout: 24
      quantizer.r2: 10,20,30,50,79,120,200
      loss.end_to_end: false
      evaluation.bits: 64
