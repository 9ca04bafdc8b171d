lsq:
  _target_: catalyst_lit.quantizers.faiss_codecs.LSQ
  train_rows: 100000
  rounds: 25
  norm_byte: false
