# The network that re-ranks for catalyst+lattice+rerank and catalyst+trellis+rerank.
hidden: ${oc.select:model.hidden,512}
depth: 2
epochs_ratio: 2.0 # of trainer.max_epochs; its epochs are far shorter
refine: true # store the nearby point that decodes best: more recall, slower encoding
