eden:
  _target_: catalyst_lit.quantizers.faiss_rotated.EDEN
  bits_per_dim: null # null: from quantizer.bits
