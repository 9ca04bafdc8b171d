"""The light install. `.ci/run` also builds its wheel and tries it in an empty environment."""

import sys
import tomllib

import pytest

import catalyst_lit
from catalyst_lit import CatalystError, fit, light
from catalyst_lit.neighbours.knn import choose_backend
from tests.helpers import ROOT, clusters


def test_the_two_distributions_are_in_step():
    full, own = (
        tomllib.loads((ROOT / f).read_text()) for f in ("pyproject.toml", "light/pyproject.toml")
    )
    assert full["build-system"] == own["build-system"]
    full, own = full["project"], own["project"]
    extras = own["optional-dependencies"]
    training = extras.pop("train")
    assert sorted(own["dependencies"] + training) == full["dependencies"]
    assert {each.split(">")[0] for each in training} == set(light.TRAINING.values())
    assert extras.items() <= full["optional-dependencies"].items()
    assert own["name"] == light.DISTRIBUTION and own["scripts"].keys() == full["scripts"].keys()
    assert all(own[key] == full[key] for key in ("version", "license", "requires-python"))
    assert (ROOT / "light/LICENSE").read_text() == (ROOT / "LICENSE").read_text()


@pytest.fixture
def without_torch(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)


def test_what_needs_torch_names_the_command(without_torch, monkeypatch):
    for settings in ({"epochs": 1}, {"method": "auto", "epochs": 1}):
        with pytest.raises(CatalystError, match=r'pip install .*method="pca\+trellis"'):
            fit(clusters(300), **settings)
    monkeypatch.delitem(sys.modules, "catalyst_lit.model.losses", raising=False)
    monkeypatch.delitem(vars(catalyst_lit), "koleo_loss", raising=False)
    with pytest.raises(ImportError, match=r"koleo_loss needs torch.*pip install"):
        _ = catalyst_lit.koleo_loss


def test_auto_and_macos_do_without_torch(without_torch, monkeypatch, capsys):
    index = fit(clusters(1300, 16), 32, method="auto")
    assert "catalyzers: left out" in capsys.readouterr().err and index.model.decoder is None
    monkeypatch.setenv("CATALYST_FAISS_APART", "1")
    monkeypatch.delitem(sys.modules, "faiss")
    assert choose_backend() == "faiss-cpu"
