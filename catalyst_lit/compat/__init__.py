"""Earlier import paths. `compat/recipe.py` is imported as `catalyst_lit.training.recipe`, and so on.

Each file names the home of what it offers. New code does not import from here.
"""
