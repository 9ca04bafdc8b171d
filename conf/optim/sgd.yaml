name: sgd
lr: 0.1
momentum: 0.9
weight_decay: 0.0
batch_size: 64
warmup: 0.0
steps: [[80, 0.5], [120, 0.1]]
