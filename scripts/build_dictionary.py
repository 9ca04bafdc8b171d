#!/usr/bin/env python3
"""Embed two English dictionaries: the large text set, and the one that has dimension 768.

    python scripts/build_dictionary.py 384 data/dictionary        # dataset=dictionary
    python scripts/build_dictionary.py 768 data/dictionary768     # dataset=dictionary768

Beside learn, base and query, the folder gets a second kind of query, the words that base rows
define: headwords.npy to measure with, and headwords_sample.npy, of other words, to fit with.
base.json has the text and the headword of each base row, and query.json the text of each query.

Needs `pip install sentence-transformers` and Debian's wordnet-base and dict-gcide. WordNet is
(c) Princeton University, under the WordNet 3.0 licence. GCIDE is under the GPL, so these sets
are for measuring and are never shipped.
"""

import argparse
import gzip
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sentence_transformers import SentenceTransformer

from catalyst_lit.files import atomic_write


class TextSet(NamedTuple):
    model: str
    most_words: int | None  # the wide model is slow, and its time grows with a text's length
    queries: int
    learn: int
    base: int


SETS = {
    "384": TextSet("sentence-transformers/all-MiniLM-L6-v2", None, 5_000, 100_000, 200_000),
    "768": TextSet("sentence-transformers/all-mpnet-base-v2", 8, 2_000, 30_000, 30_000),
}
FEWEST_WORDS = 3  # a shorter text is a synonym, not a definition


def wordnet_texts(folder: Path) -> Iterator[tuple[str, str]]:
    """(text, headword) for each definition and each example sentence."""
    for part in sorted(folder.glob("data.*")):
        for line in part.read_text(encoding="latin-1").splitlines():
            if not line.startswith(" ") and "|" in line:
                fields, gloss = line.split("|", 1)
                word = re.sub(r"\(.*", "", fields.split()[4]).replace("_", " ")
                yield gloss.split('; "')[0].strip(), word
                yield from ((example, word) for example in re.findall(r'"([^"]+)"', gloss))


def gcide_texts(file: Path) -> Iterator[tuple[str, str]]:
    """(text, headword) for each clause of a sense, without its examples."""
    word = ""
    for paragraph in gzip.decompress(file.read_bytes()).decode("latin-1").split("\n\n"):
        sense = re.sub(r"\[[^\]]*\]", "", paragraph)  # etymologies, sources and labels
        if heading := re.match(r"(\S[^\\\n]*) \\.*\n", sense):
            word, sense = heading[1].lower(), sense[heading.end() :]
        elif not re.match(r" {3}\d+\. ", sense):
            continue  # a quotation, a note or a list of synonyms
        sense = " ".join(re.sub(r"\([^)]*\)|\d+\. |[{}]", "", sense).split())
        for clause in sense.split(".")[0].split("; "):
            if word and re.fullmatch(r"(?!See |as,)[A-Za-z][\w ,'-]+", clause):
                yield clause, word


def chosen_texts(entries: dict[str, str], sizes: TextSet) -> dict[str, list[str]]:
    """The texts of each file, drawn by a fixed seed from `entries`, text to headword."""
    distinct = {text.lower(): text for text in sorted(entries)}  # the models ignore case
    most = sizes.most_words or sys.maxsize
    texts = [text for text in distinct.values() if FEWEST_WORDS <= len(text.split()) <= most]
    ends = np.cumsum([sizes.queries, sizes.learn, sizes.base])
    if len(texts) < ends[-1]:
        sys.exit(f"The dictionaries hold {len(texts)} texts, and {ends[-1]} are needed.")
    rng = np.random.default_rng(0)
    parts = np.split(rng.permutation(len(texts)), ends)
    query, learn, base = ([texts[row] for row in part] for part in parts[:3])
    words = sorted({entries[text].lower() for text in base})
    words = [words[row] for row in rng.permutation(len(words))[: 2 * sizes.queries]]
    return {
        "query": query,
        "learn": learn,
        "base": base,
        "headwords": words[: sizes.queries],
        "headwords_sample": words[sizes.queries :],
    }


def embed(model: SentenceTransformer, texts: list[str]) -> np.ndarray:
    """Rows of length 1. Texts of as many tokens share a batch, so no time goes to padding."""
    tokens = np.array([len(ids) for ids in model.tokenizer(texts)["input_ids"]])
    groups = [np.flatnonzero(tokens == count) for count in np.unique(tokens)]
    rows = [
        model.encode([texts[row] for row in group], batch_size=64, normalize_embeddings=True)
        for group in groups
    ]
    return np.vstack(rows)[np.argsort(np.concatenate(groups))]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("width", choices=SETS)
    parser.add_argument("out", type=Path)
    parser.add_argument("--wordnet", type=Path, default=Path("/usr/share/wordnet"))
    parser.add_argument("--gcide", type=Path, default=Path("/usr/share/dictd/gcide.dict.dz"))
    args = parser.parse_args()
    if not (args.wordnet / "data.noun").is_file():
        sys.exit(f"{args.wordnet} does not hold WordNet. Install wordnet-base or pass --wordnet.")
    if not args.gcide.is_file():
        sys.exit(f"{args.gcide} is missing. Install dict-gcide or pass --gcide.")

    sizes = SETS[args.width]
    entries = dict([*gcide_texts(args.gcide), *wordnet_texts(args.wordnet)])
    files = chosen_texts(entries, sizes)
    with atomic_write(args.out / "base.json") as file:
        file.write(json.dumps([{"text": t, "word": entries[t]} for t in files["base"]]).encode())
    with atomic_write(args.out / "query.json") as file:
        file.write(json.dumps(files["query"]).encode())
    model = SentenceTransformer(sizes.model)
    for name, texts in files.items():
        with atomic_write(args.out / f"{name}.npy") as file:
            np.save(file, embed(model, texts))
        print(f"{args.out / name}.npy: {len(texts)} rows", flush=True)


if __name__ == "__main__":
    main()
