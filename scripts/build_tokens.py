#!/usr/bin/env python3
"""Embed MedQuAD with ColBERTv2, which gives a vector for each token: 1.05 million of them.

    python scripts/build_tokens.py pairs.jsonl.gz data/tokens

The input, its licence and the split of the questions by subject are those of build_medquad.py.
base.parquet has the first 80 tokens of every answer, as a list of vectors in each row. train, dev
and query (the test) each get PART.parquet with a draw of their questions, and PART.qrels with the
rows of their answers. The network runs in bfloat16, which is three times as fast on recent CPUs.

Needs `pip install sentence-transformers`.
"""

import argparse
import gzip
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from build_medquad import split_questions

from catalyst_lit.files import atomic_write, write_text

MODEL = "colbert-ir/colbertv2.0"
DOCUMENT_LENGTH = 80
QUESTIONS = {"train": 2000, "dev": 500, "query": 1000}


def write_documents(path: Path, documents: list) -> None:
    """Write torch tensors of (tokens, dim) as a Parquet column of lists of unit vectors."""
    tokens = np.concatenate([document.float().numpy() for document in documents])
    tokens /= np.linalg.norm(tokens, axis=1, keepdims=True)
    vectors = pa.FixedSizeListArray.from_arrays(tokens.ravel(), tokens.shape[1])
    column = pa.ListArray.from_arrays(np.cumsum([0, *map(len, documents)]), vectors)
    with atomic_write(path) as file:
        pq.write_table(pa.table({"tokens": column}), file, row_group_size=512)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pairs", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    with gzip.open(arguments.pairs, "rt", encoding="utf-8") as lines:
        pairs = [json.loads(line) for line in lines]
    from sentence_transformers import MultiVectorEncoder

    model = MultiVectorEncoder(MODEL).bfloat16()
    model[0].document_length = DOCUMENT_LENGTH
    answers = model.encode_document([pair["answer"] for pair in pairs], show_progress_bar=True)
    write_documents(arguments.folder / "base.parquet", answers)
    for name, questions in split_questions([pair["question"] for pair in pairs]).items():
        drawn = np.random.default_rng(0).permutation(list(questions))[: QUESTIONS[name]].tolist()
        write_documents(arguments.folder / f"{name}.parquet", model.encode_query(drawn))
        judged = (f"{n} 0 {row} 1\n" for n, text in enumerate(drawn) for row in questions[text])
        write_text(arguments.folder / f"{name}.qrels", "".join(judged))


if __name__ == "__main__":
    main()
