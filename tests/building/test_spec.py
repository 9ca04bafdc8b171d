"""Specs: their names, their refusals, and that each one that is allowed gives a sound index."""

import itertools
import json
import re
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, Recipe, Run, Spec, TrainingData, Trellis, build, fit
from catalyst_lit.building import heads
from catalyst_lit.cli.index import main
from catalyst_lit.spec import (
    COLLECTION_AS_INDEX,
    COLLECTION_WITH_CODE,
    GIVEN_DOUT,
    LABELS_WITHOUT_ROWS,
    LEARNED_AT_OTHER_BITS,
    LEARNED_WITHOUT_CATALYZER,
    OWN_QUANTIZER,
    PAIRS_WITH_AUTO,
    READ_ONLY_AT_VERSION_1,
    RECALL_WITH_ONE_STAGE,
    REFUSED,
    TEXT_WITH_DISTANCE,
    TOKENS_AS_INDEX,
    TOKENS_WITH_CODE,
    TWO_STAGES_ELSEWHERE,
)
from catalyst_lit.training.recipe import DecoderSettings, EvaluationSettings, ModelSettings
from examples.own_quantizer import Grid
from tests.helpers import assert_same, refused

CHOICES = {
    "transform": ["catalyst", "pca", "auto"],
    "head": [None, "lsq", "kmeans"],
    "code": ["trellis", "lattice", "sign", Grid.kind],
    "bits": [16, 32, 48, 61],
    "cells": [None, 5],
    "decoder": [None, True, False],
    "end_to_end": [False, True],
}
EVERY = [dict(zip(CHOICES, each, strict=True)) for each in itertools.product(*CHOICES.values())]
BRIEF = Recipe(
    ModelSettings(hidden=16),
    evaluation=EvaluationSettings(quantizers=[]),
    decoder=DecoderSettings(hidden=16),
    trainer={"max_epochs": 1},
)


def made(fields):
    """The Spec, or why there is none."""
    try:
        return Spec(**fields)
    except CatalystError as error:
        return str(error)


ALLOWED = list(dict.fromkeys(spec for spec in map(made, EVERY) if isinstance(spec, Spec)))


def drawn():
    """For each transform, head and code, with and without cells: seeded draws of the other parts."""
    random, groups = np.random.default_rng(0), {}
    for spec in ALLOWED:
        if spec.bits >= 48 or spec.head != "kmeans":
            groups.setdefault((spec.method, spec.cells), []).append(spec)
    return [
        (group[number], metric)
        for group in groups.values()
        for number, metric in zip(
            random.choice(len(group), 2, False),
            random.choice(["l2", "cosine", "ip"], 2, False).tolist(),
            strict=True,
        )
    ]


@pytest.fixture(autouse=True)
def small_heads(monkeypatch):
    for name, value in {
        "ROWS_PER_CODEBOOK": 150,
        "ROWS_PER_CENTROID": 1,
        "LSQ_SEARCHES": 1,
    }.items():
        monkeypatch.setattr(heads, name, value)


def test_a_spec_prints_as_the_name_that_parses_back_to_it():
    assert len(ALLOWED) > 200 and all(Spec.parse(str(spec)) == spec for spec in ALLOWED)
    spec = Spec.parse("lsq+trellis", bits=np.int64(128), cells=1024)
    assert spec == Spec("pca", "lsq", "trellis", 128, 1024) == Spec.parse(str(spec), 128, 1024)
    assert (str(spec), spec.method) == ("lsq+trellis@128bits@1024cells", "lsq+trellis")
    with pytest.raises(FrozenInstanceError):
        spec.bits = 64


def test_every_refusal_stands_in_the_table_or_is_of_a_size():
    reasons = [reason for reason in map(made, EVERY) if isinstance(reason, str)]
    named = {next((key for key in REFUSED if f"{key}. {REFUSED[key]}" in r), r) for r in reasons}
    (other,) = named - set(REFUSED)
    assert "Use 32 bits or more" in other
    assert set(REFUSED) - named == {
        OWN_QUANTIZER, GIVEN_DOUT, RECALL_WITH_ONE_STAGE, TWO_STAGES_ELSEWHERE,
        COLLECTION_AS_INDEX, COLLECTION_WITH_CODE, LEARNED_WITHOUT_CATALYZER,
        LEARNED_AT_OTHER_BITS, PAIRS_WITH_AUTO, LABELS_WITHOUT_ROWS,
        TOKENS_AS_INDEX, TOKENS_WITH_CODE, TEXT_WITH_DISTANCE, READ_ONLY_AT_VERSION_1,
    }  # fmt: skip


@pytest.mark.parametrize("name", ["auto", "lsq+trellis", "kmeans+trellis@5cells"])
def test_a_recipe_that_a_spec_cannot_follow_is_refused_from_the_table(name, sift):
    data = TrainingData.of(sift[:750, :24])
    for combination, recipe in {
        OWN_QUANTIZER: Recipe(quantizer=Trellis.for_bits),
        GIVEN_DOUT: Recipe(ModelSettings(dout=20)),
    }.items():
        with pytest.raises(CatalystError, match=re.escape(REFUSED[combination])):
            build(name, data, recipe)


@pytest.mark.parametrize(
    ("name", "sizes", "words"),
    [
        ("trellis", {}, "choose from"),
        ("lsq", {}, "lsq\\+trellis"),
        ("pca+pq", {}, "choose from"),
        ("catalyst+trellis+rerank+plain", {}, "choose from"),
        ("pca+auto", {}, "choose from"),
        (None, {}, "choose from"),
        ("pca+trellis@128bits", {"bits": 256}, "contradicts"),
        (Spec(cells=4), {"cells": 5}, "contradicts"),
        ("pca+trellis@0cells", {}, "cells=0"),
        ("pca+trellis", {"bits": 64.0}, "bits=64.0"),
        ("catalyst+lattice", {"bits": 1024}, "at most 512"),
    ],
)
def test_a_bad_name_is_refused(name, sizes, words):
    with pytest.raises(CatalystError, match=words):
        Spec.parse(name, **sizes)


@pytest.mark.slow
@pytest.mark.parametrize(("spec", "metric"), drawn(), ids=str)
def test_an_allowed_spec_builds_saves_loads_and_gives_identical_results(spec, metric, sift):
    rows, queries = sift[:750, :24], sift[5000:5020, :24]
    index = Index(build(spec, TrainingData.of(rows, metric), BRIEF).model)
    names = [f"row {number}" for number in range(len(rows))]
    index.add(rows, names)
    index.remove(names[::9])
    index.save("my.index")
    loaded, facts = Index.load("my.index"), index.info()

    def answers(each):
        return [
            *each.search(queries),
            *each.search(queries, 3, ids=each.filter(names[::2]), decoder=False),
            *each.search(queries, 3, rerank=rows, rerank_ids=names),
            *each.range_search(queries[0], float(index.search(queries[0])[0][0, 5])),
            each.distances(queries, each.encode(rows[:9])),
        ]

    assert_same(answers(loaded), answers(index))
    assert loaded.info() == facts and loaded.model.to_bytes() == index.model.to_bytes()
    assert facts["cells"] == (spec.cells or 0) and index.bits <= 8 * -(-spec.bits // 8)
    assert spec.decoder in (None, facts["decoder"])
    assert spec.method in ("auto", facts["method"], f"{facts['method']}+trellis")
    kept = np.delete(np.arange(len(rows)), np.s_[::9])
    best = [names[kept[index.model.space.true_distances(q, rows[kept]).argmin()]] for q in queries]
    found = index.search(queries, 100, nprobe=5)[1]
    assert np.mean([name in row for name, row in zip(best, found, strict=True)]) >= 0.5


def test_specs_that_share_a_network_train_it_once(sift):
    data, run = TrainingData.of(sift[:750, :24]), Run()
    names = "catalyst+trellis+plain", "catalyst+trellis+rerank", "catalyst+lsq+trellis+plain"
    first, *others = (build(name, data, BRIEF, run).model.catalyzer for name in names)
    assert all(other is first for other in others)
    assert build(names[0], data, replace(BRIEF, seed=1), run).model.catalyzer is not first


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("pca+trellis", {"cells": 6, "metric": "ip"}),
        ("lsq+trellis", {"cells": 6, "bits": 48}),
        ("auto", {"cells": 6, "seed": 3}),
        ("catalyst+trellis+plain", {"cells": 6, "epochs": 1}),
    ],
)
def test_fit_and_the_command_write_the_same_model(method, settings, sift):
    np.save("rows.npy", rows := sift[:750, :24])
    flags = [f"--{name}={value}" for name, value in settings.items()]
    main(["build", "rows.npy", "-o", "my.index", "-q", "--method", method, *flags])
    written = Index.load("my.index").model.to_bytes()
    assert fit(rows, method=method, verbose=False, **settings).model.to_bytes() == written
    spec = Spec.parse(method, settings.pop("bits", None), settings.pop("cells"))
    assert fit(rows, method=spec, verbose=False, **settings).model.to_bytes() == written


def test_the_command_takes_sizes_in_a_name(sift, capsys):
    np.save("rows.npy", sift[:750, :24])
    command = ["build", "rows.npy", "-o", "my.index", "--method", "pca+trellis@40bits@6cells"]
    main([*command, "--ivf", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert (facts["bits"], facts["cells"]) == (40, 6)
    assert "contradicts" in refused(main, [*command, "--cells", 7], capsys)


def test_fit_takes_a_recipe_and_a_run(sift):
    import pytorch_lightning as pl

    from examples.own_network import Linear

    class Count(pl.Callback):
        networks = 0

        def on_train_start(self, trainer, module):
            self.networks += 1

    count, rows = Count(), sift[:750, :24]
    recipe = replace(BRIEF, trainer=BRIEF.trainer | {"callbacks": [count]}, network=Linear)
    run = Run("checkpoints", [pl.loggers.CSVLogger("logs")])
    index = fit(rows, method="catalyst+grid+rerank", recipe=recipe, run=run, verbose=False)
    assert index.info()["quantizer"] == "grid" and count.networks == 1
    assert len(index.model.catalyzer.layers) == 1
    assert len(list(Path("checkpoints").rglob("last.ckpt"))) == 2
    assert "decoder64-seed0/train/loss" in next(Path("logs").rglob("metrics.csv")).read_text()
    with pytest.raises(CatalystError, match="Set them there"):
        fit(rows, recipe=recipe, epochs=3)
