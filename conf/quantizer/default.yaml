defaults:
  - _self_
  - codecs:
      - lattice
      - trellis
      - sign
      - pq
      - opq
      - opq_wide
      - pq4fs
      - rq
      - lsq
      - prq
      - plsq
      - rabitq
      - eden
      - turboquant
      - itq
      - lsh

bits: 64 # the lattice takes the largest r2 that fits
r2: null # or set the radius; the other methods then get as many bytes as it needs
