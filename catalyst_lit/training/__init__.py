"""Lightning: the modules, data modules, callbacks and loggers, and `train`, which calls `fit`."""
