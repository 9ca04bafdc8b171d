pq4fs:
  _target_: catalyst_lit.quantizers.faiss_codecs.FastScanPQ
