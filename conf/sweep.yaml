defaults:
  - train
  - _self_
  - sweep: lambda

sweep:
  name: ${hydra:runtime.choices.sweep}
  id: null # the command sets these two: a hash of its settings, and a mark of this invocation
  stamp: null

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/sweep-${hydra.runtime.choices.sweep}-${sweep.id}
  callbacks:
    find_folder:
      _target_: catalyst_lit.cli.sweep.FindFolder
