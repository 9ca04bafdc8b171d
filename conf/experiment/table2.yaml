# @package _global_
# The paper's Table 2: binary codes.
methods: [catalyst+sign, itq, lsh]
repeat:
  bits: [16, 32, 64, 128]
  seeds: 5
figures: []
