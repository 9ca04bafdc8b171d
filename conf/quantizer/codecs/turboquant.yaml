turboquant:
  _target_: catalyst_lit.quantizers.faiss_rotated.TurboQuant
  bits_per_dim: null # null: from quantizer.bits
