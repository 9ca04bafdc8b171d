bits: 64 # the lattice takes the largest r2 that fits
r2: null # or set the radius; the other methods then get as many bytes as it needs

# The codes that a method may name. docs/extending.md shows how to add one.
codecs:
  lattice:
    _target_: catalyst_lit.SphereLattice.of
  trellis:
    _target_: catalyst_lit.Trellis
  sign:
    _target_: catalyst_lit.SignQuantizer
  pq:
    _target_: catalyst_lit.quantizers.faiss_codecs.PQ
    train_rows: 100000
  opq:
    _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
    train_rows: 100000
    dims_per_byte: 16 # it drops the other dimensions; with 8 it finds less than PQ on SIFT
    rounds: 12
    rotation_rows: 32768
  opq_wide: # opq with Faiss's own, longer training
    _target_: catalyst_lit.quantizers.faiss_codecs.OPQ
    train_rows: 100000
    dims_per_byte: 16
    rounds: 50
  pq4fs:
    _target_: catalyst_lit.quantizers.faiss_codecs.FastScanPQ
  rq:
    _target_: catalyst_lit.quantizers.faiss_codecs.RQ
    train_rows: 100000
    beam: 16
    norm_byte: false # true: one codeword fewer, and Faiss's own search, which is slower for a batch
  lsq:
    _target_: catalyst_lit.quantizers.faiss_codecs.LSQ
    train_rows: 100000
    rounds: 25
    norm_byte: false
  prq:
    _target_: catalyst_lit.quantizers.faiss_codecs.PRQ
    bytes_per_part: 8
    beam: 16
    train_beam: 30
  plsq:
    _target_: catalyst_lit.quantizers.faiss_codecs.PLSQ
    bytes_per_part: 8
    rounds: 25
  rabitq:
    _target_: catalyst_lit.quantizers.faiss_rotated.RaBitQ
    bits_per_dim: null # null: from quantizer.bits
  eden:
    _target_: catalyst_lit.quantizers.faiss_rotated.EDEN
    bits_per_dim: null # null: from quantizer.bits
  turboquant:
    _target_: catalyst_lit.quantizers.faiss_rotated.TurboQuant
    bits_per_dim: null # null: from quantizer.bits
  itq:
    _target_: catalyst_lit.quantizers.faiss_codecs.ITQ
  lsh:
    _target_: catalyst_lit.quantizers.faiss_codecs.LSH
