#!/usr/bin/env python3
"""Split spaCy's English word vectors, 300 wide: a text set whose neighbours are hard to find.

    python scripts/build_words.py PATH/en_core_web_lg-3.8.0/vocab/vectors data/words

That file comes with the model en_core_web_lg, for example from conda-forge's package
spacy-model-en_core_web_lg. The vectors are by Explosion, under CC0.
"""

import argparse
import sys
from pathlib import Path

import numpy as np

from catalyst_lit.files import atomic_write

QUERIES, LEARN = 5_000, 100_000


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("vectors", type=Path)
    parser.add_argument("out", type=Path)
    args = parser.parse_args()
    try:
        rows = np.load(args.vectors)
    except (OSError, ValueError) as error:
        sys.exit(f"Cannot read {args.vectors} ({error}). Give the model's file vocab/vectors.")
    parts = np.split(np.random.default_rng(0).permutation(rows), [QUERIES, QUERIES + LEARN])
    for name, part in zip(("query", "learn", "base"), parts, strict=True):
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, part)
        print(f"{args.out / name}.npy: {len(part)} rows")


if __name__ == "__main__":
    main()
