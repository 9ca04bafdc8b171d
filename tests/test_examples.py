"""The scripts in examples/, as a user would run them."""

import itertools
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import RetrievalSet
from tests.helpers import ROOT


@pytest.fixture
def example(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(ROOT / "examples" / name))
        return capsys.readouterr().out.splitlines()

    return run


@pytest.fixture
def vectors(sift):
    np.save("vectors.npy", sift[:600])
    np.save("queries.npy", sift[:5])


def test_in_front_of_faiss(example, vectors, model):
    model.save("model.safetensors")
    assert [
        line.split()[0] for line in example("faiss_index.py", ".", "vectors.npy", "queries.npy")
    ] == list("01234")


def test_rescoring_the_candidates_of_usearch(example, sift):
    np.save("vectors.npy", sift[:1500])
    np.save("queries.npy", sift[1500:1550])
    lines = example("usearch_rescoring.py", "vectors.npy", "queries.npy")
    found = np.array([line.split() for line in lines], int)
    assert RetrievalSet.of(sift[:1500], sift[1500:1550]).overlaps(found).mean() > 0.8


def test_koleo_in_a_plain_loop(example):
    first, *_, last = (float(line.split()[-1]) for line in example("koleo_loop.py"))
    assert last > 2 * first


@pytest.mark.downloads_a_model
def test_sentences(example):
    """Downloads all-MiniLM-L6-v2 from Hugging Face the first time."""
    pytest.importorskip("sentence_transformers")
    who = ["A dog", "The pilot", "My aunt", "A robot", "The king", "A child", "The chef"]
    does = ["sleeps", "sings", "paints", "swims", "reads", "dances", "cries", "runs"]
    where = ["at the beach", "in a castle", "on a train", "in the snow", "at school", "in a forest"]
    Path("lines.txt").write_text("\n".join(map(" ".join, itertools.product(who, does, where))))
    assert (
        example("sentences.py", "lines.txt", "a puppy napping by the sea")[-3]
        == "A dog sleeps at the beach"
    )


@pytest.mark.downloads_a_model
def test_late_interaction(example):
    """Downloads ColBERTv2 from Hugging Face the first time."""
    pytest.importorskip("sentence_transformers")
    who, does = ["A dog", "The pilot", "My aunt", "A robot"], ["sleeps", "sings", "paints", "swims"]
    where = ["at the beach", "in a castle", "on a train"]
    Path("lines.txt").write_text("\n".join(map(" ".join, itertools.product(who, does, where))))
    found = example("late_interaction.py", "lines.txt", "which dog is sleeping on the beach")
    assert found[-3] == "A dog sleeps at the beach"
