defaults:
  - _self_
  - model: default
  - loss: listwise
  - loss/regularizer: koleo
  - mining: default
  - optim: adamw
  - quantizer: default
  - decoder: default
  - evaluation: default
  - trainer: default
  - callbacks: null
  - logger: wandb
  - dataset: photos # after the others, since deep1b and bigann1b bring a recipe
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

callbacks: {} # Lightning's, by name: callbacks=early_stopping, or +callbacks.mine._target_=my.Callback
seed: 0
resume: null # a run's folder
cache: null # for downloads and neighbour lists; null: $CATALYST_CACHE, else ~/.cache/catalyst-lit

# The rows of the results table: any method of fit, or a name from quantizer.codecs (docs/training.md).
methods: [catalyst+lattice, catalyst+lattice+rerank, pca+lattice, pca+trellis, pq, opq]
cells: null # inverted lists for the methods with a trellis, which then code residuals
recall: null # such as 0.95: auto and pca+trellis then choose their own bits and cells for it
nprobe: null # how many cells a search looks into; null: as many as the model has chosen

# Further columns of the results, by name. To add one: +metrics.mine._target_=my.function
metrics:
  mse:
    _target_: catalyst_lit.mse

# catalyst+sign trains a second network, with one output a bit.
sign:
  lambda_koleo: null # null: loss.lambda_koleo or, where that is null or auto, 1.0
  end_to_end: null # null: loss.end_to_end
  epochs_ratio: 0.35 # of trainer.max_epochs

repeat:
  bits: null # a list: score every method at each of these lengths
  seeds: 1 # seed, seed + 1, ..., or a list of seeds. The data is split by seed alone

figures: [curves, distances, angles, lattice, range] # experiment=figures draws all there are

hydra:
  output_subdir: null # the run writes its own resolved config.yaml
  callbacks:
    guard_ray:
      _target_: catalyst_lit.cli.ray_guard.GuardRay
  job:
    chdir: false
  run: # under Slurm the command sets the variable, so that a requeued job finds its folder
    dir: outputs/${oc.env:CATALYST_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
  sweep:
    dir: outputs/${oc.env:CATALYST_RUN_NAME,${now:%Y-%m-%d_%H-%M-%S_%f}}
  help:
    app_name: catalyst-lit
    header: |
      Train a catalyzer and score its codes beside Faiss. For example:
        python train.py dataset=files dataset.path=all.npy quantizer.bits=128
        python sweep.py sweep=lambda
