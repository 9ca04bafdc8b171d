_target_: catalyst_lit.training.tracking.CsvTracker
