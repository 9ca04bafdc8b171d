"""Now `catalyst_lit.experiments.run`."""

from catalyst_lit.experiments.run import (
    METRICS_FILE,
    METRICS_VERSION,
    VALIDATION_FILE,
    run_and_log,
    tables_of,
)

run_experiment = run_and_log
