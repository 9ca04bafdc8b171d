sign:
  _target_: catalyst_lit.quantizers.fixed.SignQuantizer
