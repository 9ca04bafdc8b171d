"""fit(recall=), search(recall=), and long codes."""

import copy
import json
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, Spec, fit
from catalyst_lit.cli.index import main
from catalyst_lit.evaluation.recall import OVERLAP, RetrievalSet
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, assert_same, refused

LEARN, BASE, QUERIES = (
    np.load(SAMPLE / f"{part}.npy")[:count, :48].astype(np.float32)
    for part, count in (("learn", 4000), ("base", 4000), ("query", 500))
)


def overlap(index, base=BASE, queries=QUERIES, **settings):
    space = Space.around(base, index.metric)
    task = RetrievalSet.of(space.stored(base), space.query(queries))
    return task.overlaps(index.search(queries, **settings)[1]).mean()


def built(rows=LEARN, base=BASE, **settings):
    index = fit(rows, verbose=False, **settings)
    index.add(base)
    return index


def item_factors(count):
    """Rare items lie near one point, and popular ones far from it."""
    random = np.random.default_rng(0)
    popularity = random.uniform(size=(count, 1))
    return ((1 - popularity) * 0.4 + 0.6 * popularity * random.normal(size=(count, 64))).astype("f")


@pytest.fixture(scope="module")
def served():
    return built(recall=0.95)


@pytest.mark.parametrize(("metric", "recall"), [("l2", 0.99), ("cosine", 0.9), ("ip", 0.95)])
def test_the_recall_holds_on_new_rows_and_queries_and_wastes_little(metric, recall):
    index = built(metric=metric, recall=recall)
    assert recall - 0.01 <= overlap(index) <= 1 - (1 - recall) / 4
    assert index.report["results"][0][OVERLAP] == pytest.approx(overlap(index), abs=0.025)
    assert (index.info()["recall"], index.info()["stages"]) == (recall, 2)


def test_the_recall_holds_in_tight_clusters_far_from_the_origin():
    random = np.random.default_rng(0)
    rows = random.normal(3, size=(100, 32))[random.integers(100, size=8500)]
    rows, base, queries = np.split(
        (rows + random.normal(0, 0.05, rows.shape)).astype("f"), [4000, 8000]
    )
    assert overlap(built(rows, base, recall=0.9), base, queries) >= 0.89


@pytest.mark.parametrize("kind", ["far from 0", "one column", "zero rows"])
def test_the_recall_holds_on_awkward_rows(kind):
    rows = np.random.default_rng(0).standard_normal((1900, 20), np.float32)
    rows = {"far from 0": rows + 10_000, "one column": rows[:, :1]}.get(kind, rows)
    rows[:800:3] *= kind != "zero rows"
    learn, base, queries = np.split(rows, [800, 1600])
    with warnings.catch_warnings(action="error"):
        index = built(learn, base, recall=0.9, metric="cosine" if kind == "zero rows" else "l2")
    assert overlap(index, base, queries) >= 0.89


def test_more_expected_rows_get_more_bytes_and_the_recall(served):
    base = np.load(SAMPLE / "base.npy")[:30_000, :48].astype(np.float32)
    index = built(base=base, recall=0.95, expected_rows=len(base))
    assert index.bits > served.bits and overlap(index, base) >= 0.94


def test_a_search_trades_recall_within_one_index():
    served = built(recall=0.99)
    low, highest = overlap(served, recall=0.7), served.info()["highest_recall"]
    assert 0.7 <= low < overlap(served) <= overlap(served, recall=highest)
    for recall in (0.7, highest, None, 0.7):  # a lone query repeats the call before it
        alone = np.vstack([served.search(query, recall=recall)[1] for query in QUERIES[:60]])
        assert_array_equal(alone, served.search(QUERIES[:60], recall=recall)[1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"recall": 95}, "such as 0.95"),
        ({"recall": 1.0}, "between 0 and 1"),
        ({"recall": 0.9999}, "more than this index's codes reach"),
        ({"recall": 0.9, "nprobe": 3}, "Leave out nprobe"),
    ],
)
def test_a_recall_that_a_search_cannot_give_is_refused(served, settings, message):
    with pytest.raises(CatalystError, match=message):
        served.search(QUERIES[0], **settings)


def test_a_query_from_another_process_repeats_the_last_call(served):
    served.search(QUERIES[0])
    assert served._snapshot.last_search.ready[1](pickle.loads(pickle.dumps(QUERIES[0])))


def test_one_stage_refuses_a_recall():
    index = Index.load(DATA / "v5/pca.index")
    with pytest.raises(CatalystError, match="recall with a code of one stage"):
        index.search(np.ones(index.dim), recall=0.9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"recall": "high"}, "such as 0.95"),
        ({"recall": 0.9, "method": "catalyst+lattice"}, "other than pca"),
        ({"recall": 0.9, "method": "pca+trellis@1stage"}, "code of one stage"),
        ({"recall": 0.9, "epochs": 3}, "no epochs"),
        ({"recall": 0.9, "bits": 32}, "Use more bits"),
        ({"recall": 0.9, "expected_rows": 0}, "expected_rows=0"),
        ({"bits": 64, "expected_rows": 10, "cells": 2}, "chooses the cells"),
        ({"method": "lsq+trellis@2stages"}, "other than pca"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(CatalystError, match=message):
        fit(LEARN, **settings)


def test_given_bits_and_cells_stay_and_too_few_bits_are_told():
    with pytest.warns(UserWarning, match="16 bytes reach a recall of 0.[0-8].*, not 0.99"):
        index = fit(LEARN[:1000], 128, recall=0.99, cells=7, verbose=False)
    assert (index.bits, index.info()["cells"]) == (128, 7)


def test_long_codes_have_two_stages_and_each_bit_finds_more():
    long = {"method": "pca+trellis", "rows": LEARN[:1500]}
    indexes = [built(bits=48 * bits, **long) for bits in (4, 6, 8)]
    assert [index.info()["stages"] for index in indexes] == [1, 2, 2]
    misses = [1 - overlap(index) for index in indexes]
    assert misses[1] < 0.7 * misses[0] and misses[2] < 0.5 * misses[1]
    spec = Spec.parse("pca+trellis@2stages", 96, 8)
    assert (
        Spec.parse(str(spec)) == spec
        and fit(LEARN[:600], method=spec, verbose=False).info()["stages"] == 2
    )


def test_sample_queries_draw_the_bits_to_their_axes():
    random = np.random.default_rng(0)
    rows, queries = (random.standard_normal((count, 32), np.float32) for count in (3000, 900))
    queries[:, 8:] *= 0.1
    settings = {
        "rows": rows[:1500],
        "base": rows[1500:],
        "bits": 160,
        "metric": "ip",
        "method": "auto",
    }
    plain, told = built(**settings), built(**settings, queries=queries[:600])
    found = [overlap(index, rows[1500:], queries[600:]) for index in (plain, told)]
    assert 1 - found[1] < 0.7 * (1 - found[0])


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_a_distance_is_the_true_one_to_the_decoded_row(metric):
    index = built(LEARN[:800], BASE[:300], metric=metric, recall=0.9)
    codes, query = index.encode(BASE[:300]), QUERIES[0]
    true = index.model.space.true_distances(query, decoded := index.decode(codes))
    assert_allclose(index.distances(query, codes), true, atol=2e-3 * true.std())
    distances, ids = index.search(query, 20)
    assert_array_equal(distances[0], index.distances(query, codes)[ids[0]])
    assert_allclose(index.reconstruct([7, 3]), decoded[[7, 3]], atol=1e-5 * decoded.std())
    assert codes.shape == (300, index.bits // 8 + 4)


def test_a_range_search_finds_what_the_distances_say(served):
    table = served.distances(QUERIES[:5], served.encode(BASE))
    limits, _, ids = served.range_search(
        QUERIES[:5], radius := np.quantile(table, 0.02), nprobe=999
    )
    for own, found in zip(table, np.split(ids, limits[1:-1]), strict=True):
        assert sorted(found) == np.flatnonzero(own < radius).tolist()
    assert len(served.range_search(QUERIES[:5], radius)[2]) > 0.95 * len(ids)
    assert served.range_search(QUERIES[0], 1e30)[0][-1] == len(BASE)


def test_it_is_the_same_after_saving_pickling_and_adding_in_pieces(served):
    served.save("my.index")
    pieces = Index(served.model)
    for rows in np.split(BASE, [3000, 3900, 3999]):
        pieces.add(rows)
    pieces.save("pieces.index")
    for other in (
        Index.load("my.index"),
        pickle.loads(pickle.dumps(served)),
        copy.deepcopy(served),
        pieces,
    ):
        assert_same(other.search(QUERIES), served.search(QUERIES))


def test_second_cells_find_more_for_the_same_rows_scanned(served):
    cells = served.model.quantizer.cells
    alone = Index(served.model)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cells, "most_loss", -1)
        alone.add(BASE)
    spilled = len(served._snapshot.segments[0].store.codes.pieces.spilled) / len(BASE)
    assert 0.6 < spilled < 0.9 and overlap(served, nprobe=10) > overlap(alone, nprobe=17)


def test_cells_are_of_an_even_size_among_rows_of_many_lengths():
    rows = item_factors(3000) - 0.2
    sizes = np.bincount(
        ByteCentroids.fitted(rows, 60, truncate=False).primaries(rows), minlength=60
    )
    assert (sizes <= 2).sum() <= 2 and sizes.max() < len(rows) / 5


def test_under_ip_the_default_probes_find_most_and_the_report_says_how_much():
    rows, queries = np.split(item_factors(3300), [3000])
    index = built(rows, rows, bits=128, metric="ip", method="pca+trellis", cells=60)
    found, in_every_cell = (overlap(index, rows, queries, nprobe=n) for n in (None, 60))
    reported = index.report["results"][0][OVERLAP]
    assert found > in_every_cell / 2 and abs(reported - found) < abs(reported - in_every_cell)


def test_the_commands(capsys):
    def command(*arguments):
        capsys.readouterr()
        main([*map(str, arguments), "--json"])
        out, errors = capsys.readouterr()
        return json.loads(out), errors

    np.save("base.npy", BASE[:2000])
    np.save("queries.npy", QUERIES[:200])
    plan = command("plan", "base.npy", "--recall", 0.9)[0]
    info, printed = command("build", "base.npy", "-o", "my.index", "--recall", 0.9)
    assert (plan["bytes"], plan["cells"]) == (info["bits"] // 8, info["cells"])
    assert plan["index_bytes"] == pytest.approx(command("info", "my.index")[0]["bytes"], rel=0.03)
    assert f"{plan['queries']} held-out queries among {plan['base_rows']:,} rows" in printed
    evaluated = command(
        "eval", "my.index", "queries.npy", "--base", "base.npy", "--recall", 0.9, "--peers", "pq4fs"
    )
    assert evaluated[0]["results"][0][OVERLAP] >= 0.89
    assert len(command("search", "my.index", "queries.npy", "--recall", 0.8)[0]) == 2000
    main(["plan", "base.npy", "--recall", "0.9", "--rows", "1000000"])
    assert "among 1,000,000 rows" in capsys.readouterr().out
    for arguments, message in (
        (["plan", "base.npy", "--recall", 0.9, "--bytes", 8], "chooses the bytes"),
        (["plan", "base.npy", "--rows", 9], "Give --recall too"),
        (["search", "my.index", "queries.npy", "--recall", 95], "such as 0.95"),
    ):
        assert message in refused(main, arguments, capsys)


def test_plain_lists_are_measured_as_they_are_served(capsys):
    Index.load(DATA / "v4/pca.index").model.save("model.safetensors")
    rows = np.load(SAMPLE / "base.npy")[:500, : Index.from_run("model.safetensors").dim].astype("f")
    np.save("base.npy", rows)
    with warnings.catch_warnings(action="error"):
        main(
            ["build", "base.npy", "-o", "my.index", "--run", "model.safetensors", "--cells", "100"]
        )
    found = Index.load("my.index").search(rows, 11)[1]
    true = np.square(rows[:, None] - rows).sum(axis=2).argsort(axis=1)[:, 1:11]
    hits = [
        len({*own[own != n][:10]} & {*wanted})
        for n, (own, wanted) in enumerate(zip(found, true, strict=True))
    ]
    printed = capsys.readouterr().err.partition("top-10 overlap of ")[2].partition("%")[0]
    assert float(printed) == pytest.approx(10 * np.mean(hits), abs=0.3)
