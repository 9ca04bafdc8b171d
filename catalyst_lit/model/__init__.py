"""The networks and losses in plain torch, and their frozen NumPy form."""
