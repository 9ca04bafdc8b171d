# @package _global_
# The paper's Table 1. 'experiment=[paper,table1]' uses its recipe too.
loss:
  end_to_end: false # so that the e2e row has something to be compared with
methods:
  - catalyst+lattice
  - catalyst+lattice+e2e
  - catalyst+opq
  - pca+lattice
  - pq
  - opq
  - opq_wide
  - pq4fs
  - rq
  - lsq
