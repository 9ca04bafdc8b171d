# @package _global_
# A catalyzer for each kind of code, beside the methods without one. It trains four networks.
methods:
  - catalyst+lattice
  - catalyst+lattice+rerank
  - catalyst+trellis+plain
  - catalyst+opq
  - catalyst+sign
  - pca+lattice
  - pca+trellis
  - pq
  - opq
