float:
  any:
  - name: catalyst-lit
    module: vibe.algorithms.catalyst_lit
    constructor: CatalystLit
    singularity_image: catalyst_lit
    base_args: ['@metric']
    disabled: false
    ood: true
    run_groups:
      catalyst-lit:
        args:
          fitted_recall: [0.95, 0.99]
        query_args:
          recall: [0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995]
