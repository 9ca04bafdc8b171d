lsh:
  _target_: catalyst_lit.quantizers.faiss_codecs.LSH
