pq:
  _target_: catalyst_lit.quantizers.faiss_codecs.PQ
  train_rows: 100000
