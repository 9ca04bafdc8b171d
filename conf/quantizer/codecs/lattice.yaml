lattice:
  _target_: catalyst_lit.quantizers.fixed.LatticeQuantizer
