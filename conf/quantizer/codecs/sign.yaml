sign:
  _target_: catalyst_lit.SignQuantizer
