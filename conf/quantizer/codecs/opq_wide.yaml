opq_wide: # keeps all of 128 dimensions at 8 bytes, with Faiss's own amount of training
  _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
  train_rows: 100000
  dims_per_byte: 16
  rounds: 50
