name: adamw # or sgd
lr: 0.003
momentum: 0.9
weight_decay: 0.05
batch_size: 96 # anchors, on each device
warmup: 0.05 # the share of the run in which the rate rises; it then falls straight to zero
steps: null # or [epoch, factor] pairs, in place of that schedule
