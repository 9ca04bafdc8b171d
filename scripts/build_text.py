#!/usr/bin/env python3
"""Embed the definitions of WordNet with all-MiniLM-L6-v2: the text benchmark (dataset=text).

    python scripts/build_text.py data/text

Needs `pip install sentence-transformers` and WordNet's data files (Debian: wordnet-base).
WordNet is (c) Princeton University, under the WordNet 3.0 licence.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from sentence_transformers import SentenceTransformer

from catalyst_lit.files import atomic_write

QUERIES, LEARN = 5_000, 66_000


def definitions(wordnet: Path) -> list[str]:
    """Each distinct gloss, without its example sentences."""
    found = set()
    for part in wordnet.glob("data.*"):
        for line in part.read_text(encoding="latin-1").splitlines():
            if not line.startswith(" ") and "|" in line:
                found.add(line.split("|", 1)[1].split('; "')[0].strip())
    return sorted(found)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    args = parser.parse_args()
    texts = definitions(args.wordnet)
    if len(texts) <= QUERIES + LEARN:
        sys.exit(f"{args.wordnet} does not hold WordNet. Install wordnet-base or pass --wordnet.")

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
    rows = model.encode(texts, batch_size=128, normalize_embeddings=True)
    rows = rows[np.random.default_rng(0).permutation(len(rows))]
    parts = np.split(rows, [QUERIES, QUERIES + LEARN])
    for name, part in zip(("query", "learn", "base"), parts, strict=True):
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, part)
        print(f"{args.out / name}.npy: {len(part)} rows")


if __name__ == "__main__":
    main()
