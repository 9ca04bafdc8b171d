lattice:
  _target_: catalyst_lit.SphereLattice.of
