rabitq:
  _target_: catalyst_lit.quantizers.faiss_rotated.RaBitQ
  bits_per_dim: null # null: from quantizer.bits
