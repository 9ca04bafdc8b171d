"""The public names, the paths of earlier releases, and the shape of the imports."""

import importlib
import re
from dataclasses import replace

import grimp
import networkx
import pytest

import catalyst_lit
from scripts.api_reference import reference
from tests.helpers import DATA, ROOT


def test_the_api_reference_is_current_and_describes_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert text == reference(), "Run: python scripts/api_reference.py"
    for name in catalyst_lit.__all__:
        assert getattr(catalyst_lit, name).__name__ == name and f"### {name}\n" in text


def test_the_docs_and_examples_import_only_public_names():
    files = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    lines = re.findall(
        r"from (catalyst_lit\S*) import (\([^)]*|.+)", "\n".join(f.read_text() for f in files)
    )
    lines = [(module, names) for module, names in lines if ".integrations." not in module]
    names = {name for _, names in lines for name in re.findall(r"\w+", names)}
    assert {module for module, _ in lines} == {"catalyst_lit"}
    assert {"Index", "Spec"} <= names <= set(catalyst_lit.__all__)


@pytest.mark.parametrize(("release", "count"), [("release-1", 422), ("release-2", 1030)])
def test_every_released_name_can_still_be_imported(release, count):
    lines = map(str.split, (DATA / release / "names.txt").read_text().splitlines())
    names = [(importlib.import_module(module), name) for module, *names in lines for name in names]
    assert [f"{m.__name__}.{name}" for m, name in names if not hasattr(m, name)] == []
    assert len(names) == count and not any(hasattr(module, "no_such_name") for module, _ in names)


def test_an_earlier_path_leads_to_the_very_object():
    from catalyst_lit.experiments.fitting import fit
    from catalyst_lit.search.linear import LinearModel
    from catalyst_lit.training.run import run_experiment

    assert fit is catalyst_lit.fit and run_experiment.__name__ == "run_and_log"
    assert type(catalyst_lit.Index.load(DATA / "v4/pca.index").model) is LinearModel
    exec("from catalyst_lit.training.recipe import *", names := {})
    assert names["Recipe"] is catalyst_lit.Recipe and "LossSettings" in names


def test_a_program_on_the_released_steps_of_fit_still_runs(sift):
    from catalyst_lit.evaluation.methods import Reranked, WholeModel
    from catalyst_lit.experiments.auto import Auto
    from catalyst_lit.experiments.fit_settings import NetworkSettings, checked_cells, takes_cells
    from catalyst_lit.experiments.head_fit import books_for, centres_for, fit_lsq_head
    from catalyst_lit.experiments.linear_fit import LinearFit, fit_linear
    from catalyst_lit.experiments.network_fit import fit_networks
    from catalyst_lit.experiments.recipe import ModelSettings, Recipe
    from catalyst_lit.experiments.residual_fit import train_through_cells

    data = catalyst_lit.TrainingData.of(sift[:1800, :16])
    linear, task = LinearFit(data.rows, data.validation, data.space), data.validation
    assert (books_for(linear, 40), centres_for(linear, 48), takes_cells("auto")) == (1, 0, True)
    assert fit_lsq_head(linear, 40).model.method == "lsq+trellis"
    brief = NetworkSettings(epochs=1, hidden=16)
    assert Auto(data, linear, 40, None, brief, 0).model().report["tried"]
    flat = fit_linear(data.rows, task, data.space, 40, cells=checked_cells(4, "auto", 1800))
    brief = NetworkSettings(dout=12, epochs=1, hidden=16)
    trained = fit_networks(data, "catalyst+lattice+rerank", 40, None, brief, 0)
    for coder in (WholeModel(flat), Reranked(trained)):
        found = coder.search(coder.encode(task.base), task.queries, 10)[1]
        assert task.recalls(found)["recall@10"] > 0.8
    recipe = Recipe(ModelSettings(hidden=16), trainer={"max_epochs": 1})
    trellis = catalyst_lit.Trellis.for_bits(12, 40)
    network, residuals = train_through_cells(data, recipe, trellis, 4, 0)
    assert residuals.centres.shape == (4, network.dout) == (4, 12)


def test_a_program_on_the_released_steps_of_adding_still_runs(model, sift):
    from catalyst_lit.model.space import Space
    from catalyst_lit.search.labelling import with_rows
    from catalyst_lit.search.long_rows import LongRows
    from catalyst_lit.search.snapshot import Snapshot

    rows, codes = sift[:3] * [[1], [9], [1]], model.encode(sift[:3])
    long = LongRows.among(Space("ip", 600.0), rows)
    assert long.labels.tolist() == [1] and LongRows.among(Space(), rows) is None
    assert len(LongRows.joined(long, None, long)) == 2
    now, replaced = with_rows(Snapshot(model), codes, None, ["a", "b", "c"], False)
    now, replaced = with_rows(now, codes, None, ["d", "a", "e"], True, long)
    assert (now.count, replaced, now.long_rows.labels.tolist()) == (5, 1, [0])


def test_no_modules_import_each_other_in_a_circle():
    imports = grimp.build_graph("catalyst_lit", cache_dir=None)
    edges = {
        module: imports.find_modules_directly_imported_by(module) for module in imports.modules
    }
    assert "catalyst_lit.building.build" in edges["catalyst_lit.building.fitting"]
    assert list(networkx.simple_cycles(networkx.DiGraph(edges))) == []


def test_a_program_that_trains_a_runs_networks_itself_still_runs(sift, tmp_path):
    from catalyst_lit.experiments.experiment import Experiment
    from catalyst_lit.experiments.plan import Plan
    from catalyst_lit.experiments.recipe import ModelSettings
    from catalyst_lit.experiments.storage import Storage
    from catalyst_lit.quantizers.trellis.head import HeadTrellis
    from catalyst_lit.quantizers.trellis.residual import ResidualTrellis
    from catalyst_lit.training.train import train
    from catalyst_lit.vectors.splits import Splits

    rows = sift.astype("f")
    splits = Splits("rows", rows[:600], rows[600:700], rows[700:720], rows[720:820], rows[820:830])
    recipe = catalyst_lit.Recipe(ModelSettings(20, 16), trainer={"max_epochs": 1})
    recipe = replace(recipe, evaluation=replace(recipe.evaluation, quantizers=[]))
    plan = Plan(recipe, ["catalyst+trellis+rerank"], {"trellis": catalyst_lit.Trellis.for_bits})
    experiment = Experiment(plan, splits, Storage(tmp_path))
    names = [network.name for network in experiment.networks()]
    assert names == [
        "trellis-e2e64-seed0",
        "trellis-decoder-draft64-seed0",
        "trellis-decoder64-seed0",
    ]
    for network in experiment.networks():
        experiment.keep(network, train(experiment.job(network)))
    by_hand = experiment.trained(network).model.decoder
    assert by_hand.fingerprint() == experiment.kept().model.decoder.fingerprint()
    code = catalyst_lit.Index.load(DATA / "v6/lsq.index").model.quantizer
    assert isinstance(code, HeadTrellis) and not isinstance(code, ResidualTrellis)
