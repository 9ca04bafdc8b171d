rq:
  _target_: catalyst_lit.quantizers.faiss_codecs.RQ
  train_rows: 100000
  beam: 16
  norm_byte: false # true: one codeword fewer, and Faiss's own search, which is slower for a batch
