defaults:
  - default
  - _self_

accelerator: gpu
max_epochs: 60
