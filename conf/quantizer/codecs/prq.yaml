prq:
  _target_: catalyst_lit.quantizers.faiss_codecs.PRQ
  bytes_per_part: 8
  beam: 16
  train_beam: 30
