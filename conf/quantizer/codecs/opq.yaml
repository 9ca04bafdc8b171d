opq:
  _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
  train_rows: 32768
  dims_per_byte: 8
  rounds: 25
