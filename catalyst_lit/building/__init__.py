"""From a Spec and rows to a Model: `build`, with a step for each part, and `fit` on top of it."""
