rq:
  _target_: catalyst_lit.quantizers.faiss_codecs.RQ
  train_rows: 100000
  beam: 16
  norm_byte: false # true: faster search, one codeword fewer
