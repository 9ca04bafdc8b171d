"""What the plain calls choose, and that what they print is what the index then does."""

import json
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Index, fit
from catalyst_lit.building import reporting
from catalyst_lit.cli.index import main
from tests.helpers import clusters, linear, overlap

ROWS = clusters(900, 64)


def test_a_call_without_a_size_fits_for_a_recall(capsys):
    index = fit(ROWS, verbose=False)
    assert index.model.to_bytes() == fit(ROWS, recall=0.95, verbose=False).model.to_bytes()
    assert fit(ROWS, cells=5, verbose=False).info().items() >= {"recall": 0.95, "cells": 5}.items()
    np.save("rows.npy", ROWS)
    for options in (["-o", "a.index"], ["-o", "shards/"]):
        main(["build", "rows.npy", *options, "--json", "-q"])
        assert json.loads(capsys.readouterr().out)["recall"] == 0.95


def test_bits_alone_mean_auto_and_a_networks_settings_the_lattice():
    assert "tried" in fit(ROWS, 128, verbose=False).report
    assert linear(ROWS, bits=None).bits == 64
    assert fit(ROWS, epochs=1, hidden=16, verbose=False).model.method == "catalyst+lattice"


@pytest.mark.slow
@pytest.mark.parametrize("searched", [100_000, 3000])
@pytest.mark.parametrize("cells", [None, 50])
def test_the_printed_overlap_and_size_are_those_of_the_index(cells, searched, monkeypatch, capsys):
    monkeypatch.setattr(reporting, "MOST_ROWS", searched)
    rows, queries = np.split(clusters(16_000, 48), [15_000])
    index = linear(rows, cells=cells, verbose=True)
    index.add(rows)
    index.save("a.index")
    said, size = index.report["results"][0]["overlap@10"], index.report["index_bytes"]
    assert said == pytest.approx(overlap(index.search(queries)[1], rows, queries), abs=0.03)
    assert size == pytest.approx(Path("a.index").stat().st_size, rel=0.03)
    printed = capsys.readouterr().err
    assert f"15,000 rows will take {size / 1e6:.1f} MB" in printed and f"{said:.1%}" in printed
    assert ("Projected" in printed) == (searched < 15_000)


@pytest.mark.parametrize("lists", ["fitted", "partitioned"])
def test_the_default_nprobe_keeps_the_best_products(lists):
    random = np.random.default_rng(0)
    mix, tastes = random.normal(size=(32, 32)), random.normal(size=(60, 32))
    items = (random.normal(size=(8000, 32)) + tastes[random.integers(60, size=8000)] / 2) @ mix
    items, users = items * random.lognormal(0, 0.5, (8000, 1)), random.normal(size=(500, 32)) @ mix
    index = linear(items, "ip", cells=150 if lists == "fitted" else None)
    index.add(items)
    index.partition(150)
    index.save("a.index")
    index = Index.load("a.index")
    usual, few, every = (
        overlap(index.search(users, nprobe=n)[1], items, users, "ip") for n in (None, 6, 150)
    )
    assert few < 0.9 * every < 0.94 * every < usual and index.info()["nprobe"] < 50
