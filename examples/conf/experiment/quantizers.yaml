# @package _global_
# The two learned quantizers of examples/, beside the lattice and the trellis.
quantizer:
  codecs:
    fsq:
      _target_: examples.fsq.FSQ
    learned_pq:
      _target_: examples.learned_pq.LearnedPQ
methods: [catalyst+lattice, catalyst+trellis+plain, catalyst+fsq, catalyst+learned_pq, opq]
figures: []
