_target_: pytorch_lightning.loggers.WandbLogger
project: null # null: wandb's own setting, such as WANDB_PROJECT, else catalyst-lit
entity: null
group: null
name: null
tags: []
mode: auto # wandb's own setting, and offline without a key; or online, offline or disabled
timeout: 30 # seconds to wait for the server before going on offline
