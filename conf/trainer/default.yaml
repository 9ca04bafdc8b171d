# Arguments of Lightning's Trainer. Add others with a plus: +trainer.min_epochs=2
max_epochs: 6 # or auto: from the rows, as in fit
max_steps: -1
max_time: null
limit_train_batches: null
accelerator: auto
devices: 1
strategy: auto # or ddp
precision: 32-true
gradient_clip_val: null
enable_checkpointing: null # false: write no checkpoint, so the run cannot be resumed
