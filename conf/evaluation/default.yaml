every_n_epochs: 2 # and after the last one
quantizers: [lattice, opq, sign] # logged; the network's own quantizer chooses the epoch that is kept
bits: null # compare epochs at this length, whatever quantizer.r2 is, so that radii share a network
max_queries: 10000
