defaults:
  - train
  - _self_
  - sweep: lambda

sweep:
  name: ${hydra:runtime.choices.sweep}
  id: null # the command sets these two: a hash of its settings, and a mark of this invocation
  stamp: null

# For the winner. Every trial is validated with the main method alone.
methods: [catalyst+lattice, catalyst+lattice+rerank, pca+lattice, pq, opq]

hydra:
  mode: MULTIRUN
  sweep:
    dir: outputs/sweep-${hydra.runtime.choices.sweep}-${sweep.id}
  callbacks:
    find_folder:
      _target_: catalyst_lit.cli.sweep.FindFolder
