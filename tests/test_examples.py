"""The README's code and the scripts in examples/, as a user would run them."""

import itertools
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import RetrievalSet
from catalyst_lit.cli import index, sweep, train
from tests.helpers import ROOT

README = (ROOT / "README.md").read_text()


def blocks(language):
    found = re.findall(rf"```{language}\n(.*?)```", README, re.S)
    assert found
    return found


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


def test_the_readmes_python(vectors):
    exec(blocks("python")[0], names := {})
    assert names["ids"][:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.downloads_a_model
def test_the_readmes_search_application(capsys):
    pytest.importorskip("sentence_transformers")
    (application,) = blocks("python")[1:]
    exec(application, {})
    lines = capsys.readouterr().out.splitlines()  # after a run of train.py, libraries log there too
    assert lines[-2:] == ["mars A helicopter flies on Mars", "bread Everyone bakes bread at home"]


def test_the_readmes_commands(vectors, capsys):
    """Those that train for minutes are only composed; other tests run them at a small size."""
    lines = [
        shlex.split(line, comments=True) for block in blocks("bash") for line in block.splitlines()
    ]
    for words in lines:
        if words[0] == "catalyst-index":
            index.main(words[1:])
        elif words[0] == "python":
            {"train.py": train, "sweep.py": sweep}[words[1]].main([*words[2:], "--cfg", "job"])
            assert "lambda_koleo" in capsys.readouterr().out
        elif words[0] == "make":
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    assert Path("hits.csv").read_text().splitlines()[1].startswith("0,1,0,")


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
