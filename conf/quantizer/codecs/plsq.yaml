plsq:
  _target_: catalyst_lit.quantizers.faiss_codecs.PLSQ
  bytes_per_part: 8
  rounds: 25
