grid:
  _target_: examples.own_quantizer.Grid
