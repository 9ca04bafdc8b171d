#!/usr/bin/env python3
"""Embed MedQuAD's medical questions and answers with MiniLM: the data set that has labels.

    python scripts/build_medquad.py pairs.jsonl.gz data/medquad        # dataset=medquad

The input is gzipped JSON lines, each with a "question" and an "answer". MedQuAD is by Asma Ben
Abacha and Dina Demner-Fushman, "A Question-Entailment Approach to Question Answering", BMC
Bioinformatics 20, 2019. It is under CC BY 4.0, at https://github.com/abachaa/MedQuAD.

All answers are the base, and every answer to a question's text is relevant to it. The questions
follow templates, so they are split by their subject: train (70%), dev (10%) and query (20%), which
is the test. Each part gets PART.npy with its questions, and PART.qrels with their answers' rows.
learn.npy has only the answers to the training questions, so no code learns from a tested subject.

Needs `pip install sentence-transformers`.
"""

import argparse
import gzip
import json
import re
from pathlib import Path

import numpy as np

from catalyst_lit.files import atomic_write, write_text

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
SHARES = {"train": 0.7, "dev": 0.1, "query": 0.2}
TEMPLATE = re.compile(
    r"^(what is \(are\)|what causes|what to do for|what research .*? done for|who is at risk for"
    r"|what (is|are) the (genetic changes related to|\w+ (of|for))|how to (diagnose|prevent)"
    r"|how many people are affected by|do you have information about|is) |( inherited)?[ ?]*$"
)


def subject_of(question: str) -> str:
    """Return what a question is about, without the spaces and punctuation that its sources vary."""
    return re.sub(r"'s\b|\W", "", TEMPLATE.sub("", question.lower()))


def split_questions(questions: list[str]) -> dict[str, dict[str, list[int]]]:
    """Return each part's distinct questions, with the numbers of the rows that ask them."""
    subjects = sorted(set(map(subject_of, questions)))
    drawn = np.random.default_rng(0).choice(list(SHARES), len(subjects), p=list(SHARES.values()))
    part_of = dict(zip(subjects, drawn, strict=True))
    parts: dict[str, dict[str, list[int]]] = {part: {} for part in SHARES}
    for row, question in enumerate(questions):  # the model ignores case
        parts[part_of[subject_of(question)]].setdefault(question.lower(), []).append(row)
    return parts


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pairs", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    with gzip.open(arguments.pairs, "rt", encoding="utf-8") as lines:
        pairs = [json.loads(line) for line in lines]
    from sentence_transformers import SentenceTransformer

    model, parts = SentenceTransformer(MODEL), split_questions([p["question"] for p in pairs])
    texts = {name: list(own) for name, own in parts.items()} | {
        "base": [p["answer"] for p in pairs]
    }
    sets = {name: model.encode(own, show_progress_bar=True) for name, own in texts.items()}
    sets["learn"] = sets["base"][sorted(row for rows in parts["train"].values() for row in rows)]
    for name, vectors in sets.items():
        with atomic_write(arguments.folder / f"{name}.npy") as file:
            np.save(file, vectors)
    for name, questions in parts.items():
        judged = (f"{n} 0 {row} 1\n" for n, rows in enumerate(questions.values()) for row in rows)
        write_text(arguments.folder / f"{name}.qrels", "".join(judged))


if __name__ == "__main__":
    main()
