# The network that orders a search's best results again. A method that ends in +rerank has one.
hidden: ${oc.select:model.hidden,512}
depth: 2
epochs_ratio: 2.0 # of trainer.max_epochs; its epochs are far shorter
refine: true # store the nearby point that decodes best: more recall, slower encoding
tried_for: [trellis] # other methods with these codes get one if it helps, as in fit; +plain has none
