# The tokens of scripts/build_tokens.py, each as a vector of its own.
_target_: benchmarks.tokens.training.tokens
folder: data/tokens
with_queries: false
n_train: 100000
n_val_base: 20000
n_val_query: 2000
