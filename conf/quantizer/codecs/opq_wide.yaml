opq_wide: # opq with Faiss's own, longer training
  _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
  train_rows: 100000
  dims_per_byte: 16
  rounds: 50
