sign:
  _target_: catalyst_lit.quantizers.sign.SignQuantizer
