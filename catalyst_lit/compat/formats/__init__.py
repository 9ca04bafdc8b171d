"""Earlier modules of `catalyst_lit.vectors.formats`."""
