opq:
  _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
  train_rows: 100000
  dims_per_byte: 16 # it drops the other dimensions; with 8 it finds less than PQ on SIFT
  rounds: 12
  rotation_rows: 32768
