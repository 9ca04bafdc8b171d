trellis:
  _target_: catalyst_lit.Trellis
