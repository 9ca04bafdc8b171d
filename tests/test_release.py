"""What users stored with the first release opens, resumes and gives the results it gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from catalyst_lit import Index
from catalyst_lit.cli import sweep, train
from catalyst_lit.search.model import Model
from catalyst_lit.search.serving import ShardedIndex
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, metrics

RELEASE = DATA / "release-1"
EXPECTED = json.loads((RELEASE / "expected.json").read_text(encoding="utf-8"))
QUERIES = np.load(SAMPLE / "query.npy")[:4]
# Another CPU rounds differently, which can move a few of the 200 queries.
RECALL_TOLERANCE = 0.03


def assert_recalls(folder, expected):
    found = {
        r["method"]: [r[f"recall@{k}"] for k in (1, 10, 100)] for r in metrics(folder)["results"]
    }
    assert found.keys() == expected.keys()
    for method, recalls in expected.items():
        assert found[method] == pytest.approx(recalls, abs=RECALL_TOLERANCE), method


def assert_found(found, expected):
    assert found[1].tolist() == expected["ids"]
    np.testing.assert_allclose(found[0], expected["distances"], rtol=1e-4)


def checkpoints(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.ckpt")}


@pytest.mark.parametrize("name", ["stopped", "stopped-triplet"])
def test_a_stopped_run_resumes_to_the_same_end(name):
    shutil.copytree(RELEASE / name, "run")
    expected, path = EXPECTED[name], Path("run/checkpoints/last.ckpt")
    before = read_checkpoint(path)
    assert before["global_step"] == expected["step"]
    train.main(["resume=run"])
    after = read_checkpoint(path)
    history = after["callbacks"]["History"]
    assert [r["train/loss"] for r in history["records"]] == pytest.approx(
        expected["losses"], rel=2e-3
    )
    assert history["records"][0] == before["callbacks"]["History"]["records"][0]
    np.testing.assert_allclose(
        after["state_dict"]["catalyzer.last.bias"], expected["last_bias"], atol=2e-4
    )
    assert_recalls("run", expected["recalls"])


@pytest.mark.parametrize("another_cpu", [False, True])
def test_a_finished_run_is_scored_again_without_training(another_cpu, monkeypatch):
    if another_cpu:  # whose square roots differ in the last bit
        monkeypatch.setattr(torch.Tensor, "sqrt", lambda x: torch.sqrt(x).nextafter(x * 0))
    shutil.copytree(RELEASE / "finished", "run")
    before = checkpoints("run")
    train.main(["resume=run"])
    assert len(before) == 3 and checkpoints("run") == before
    saved, again = (Model.load(folder).catalyzer for folder in (RELEASE / "finished", "run"))
    assert again.fingerprint() == saved.fingerprint()
    assert_recalls("run", EXPECTED["stopped"]["recalls"])


@pytest.mark.slow
def test_a_sweep_folder_is_not_run_again(capsys):
    expected = EXPECTED["sweep"]
    folder = shutil.copytree(RELEASE / "sweep", Path("outputs", expected["folder"]))
    before = checkpoints(folder)
    sweep.main(expected["command"])
    assert capsys.readouterr().err.count("it is finished") == 3
    assert (folder / "trials.csv").read_text() == (RELEASE / "sweep/trials.csv").read_text()
    assert_recalls(folder / "winner", expected["recalls"])

    shutil.rmtree(folder / "0")  # its network is still there
    sweep.main(expected["command"])
    assert (folder / "0/validation.json").exists() and checkpoints(folder) == before


def test_an_index_with_string_ids_and_cells():
    index, expected = Index.load(RELEASE / "named.index"), EXPECTED["named"]
    assert index.info().items() >= expected["info"].items()
    assert_found(index.search(QUERIES, 3, nprobe=2), expected["probed"])
    assert_found(index.search(QUERIES, 3, nprobe=6, decoder=False), expected["plain"])


@pytest.mark.slow
def test_a_sharded_index():
    with ShardedIndex(RELEASE / "shards", workers=1) as shards:
        assert_found(shards.search(QUERIES, 3), EXPECTED["shards"])
