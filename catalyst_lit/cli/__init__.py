"""The commands: read arguments, call, print. Only this layer knows Hydra."""
