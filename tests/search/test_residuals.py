"""Cells whose codes hold residuals, from `fit` to files."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index, fit
from catalyst_lit.building import weighting
from catalyst_lit.cli.index import main
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.search.io import index_file
from catalyst_lit.search.model import Model
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, assert_same, refused

V5 = DATA / "v5"


def test_residuals_are_coded_more_finely_in_the_same_bytes(monkeypatch):
    monkeypatch.setattr(weighting, "POWERS", ())  # they trade squared error for ranking
    rows, errors = np.load(SAMPLE / "learn.npy")[:14_000].astype(np.float32), []
    for cells in (None, 100):
        index = fit(rows[:12_000], method="pca+trellis", cells=cells, verbose=False)
        model, own = index.model, index.model.catalyzer
        points = model.quantizer.reconstruct(model.encode(rows[12_000:]))
        decoded = own.mean + own.scale * points @ own.layers[0].weight
        errors.append(np.square(decoded - rows[12_000:]).mean())
        assert index.bits == 64
    assert errors[1] < 0.9 * errors[0]


def test_the_file_has_the_code_and_four_bytes_for_each_row(residual_model, sift):
    index, sizes = Index(residual_model), []
    for _ in range(2):
        index.add(sift[:1280])
        index.save("my.index")
        sizes.append(Path("my.index").stat().st_size)
    assert sizes[1] - sizes[0] == 1280 * (8 + 4)
    loaded = Index.load("my.index")
    assert_same(loaded.search(sift[3000:3020]), index.search(sift[3000:3020]))
    known = {"cells": 24, "residuals": True, "integer_decoder": True}
    assert loaded.info().items() >= known.items()


def test_the_report_has_the_recall_with_and_without_the_decoder(residual_model, sift):
    results = residual_model.report["results"]
    assert [r["method"] for r in results] == ["catalyst+trellis", "catalyst+trellis+rerank", "pq"]
    queries, recalls = np.load(SAMPLE / "query.npy")[:1000], {}
    for count in (600, 6000):
        (index := Index(residual_model)).add(sift[:count])
        found = index.search(queries, decoder=False)[1]
        recalls[count] = RetrievalSet.of(sift[:count], queries).recalls(found)["recall@10"]
    assert results[0]["bits"] == 64 and recalls[600] > 0.85
    # Two standard errors of the report's 150 queries.
    assert results[0]["recall@10"] == pytest.approx(recalls[6000], abs=0.07)


def test_range_search_and_reranking(residual_model, sift):
    index, queries = Index(residual_model), sift[5000:5010]
    index.add(sift[:2000])
    distances, ids = index.search(queries, 2000, nprobe=24, decoder=False)
    radius = float(np.median(distances[:, 400]))
    found = index.range_search(queries, radius, nprobe=24, decoder=False)[2]
    assert_array_equal(found, ids[distances < radius])
    assert np.diff(index.range_search(queries, radius / 2)[0]).any()
    exact = np.square(queries[:, None] - sift[:2000]).sum(axis=2).argmin(axis=1)
    assert_array_equal(index.search(queries, 1, rerank=sift[:2000], nprobe=24)[1][:, 0], exact)


def test_what_residuals_cannot_do_is_refused(residual_model, sift):
    for settings, message in (
        ({"cells": 10, "method": "catalyst+lattice"}, "catalyst\\+trellis"),
        ({"cells": 0, "method": "pca+trellis"}, "cells=0"),
        ({"cells": 2.5, "method": "pca+trellis"}, "cells=2.5"),
        ({"cells": 5000, "method": "catalyst+trellis"}, "Use at most"),
    ):
        with pytest.raises(CatalystError, match=message):
            fit(sift, **settings)
    index = Index(residual_model)
    for settings in ({"cells": 5}, {"vectors": sift}):
        with pytest.raises(CatalystError, match="fit again"):
            index.partition(**settings)


@pytest.mark.parametrize(("flags", "cells"), [(["--ivf"], 75), (["--cells", "12"], 12)])
def test_the_command_codes_residuals_with_a_trellis(sift, flags, cells, capsys):
    np.save("rows.npy", sift[:3000])
    build = ["build", "rows.npy", "-o", "my.index", "--method", "pca+trellis", "-q"]
    main([*build, *flags])
    index = Index.load("my.index")
    assert index.info()["residuals"] and index.info()["cells"] == cells
    assert (index.search(sift[:50], 1)[1][:, 0] == np.arange(50)).mean() > 0.9
    assert "cells=2900" in refused(
        main, [*build[:3], "b.index", *build[4:], "--cells", 2900], capsys
    )


@pytest.mark.parametrize(
    "sections",
    [{"offsets": np.array([0, 100])}, {"offsets": np.array([0, 90, 30, 50, 100])},
     {"labels": np.arange(99, dtype=np.int32)}],
)  # fmt: skip
def test_nonsense_under_valid_checksums_is_refused(sections):
    header, parts, _ = index_file.open_index_file(V5 / "pca.index", True, False)
    index_file.write_index_file("same.index", header, parts)
    assert len(Index.load("same.index")) == 100
    index_file.write_index_file("a.index", header, parts | sections)
    with pytest.raises(CatalystError, match="damaged"):
        Index.load("a.index")


def test_the_model_alone_keeps_its_cells_and_shortcuts(residual_model, sift):
    residual_model.save("model.safetensors")
    loaded = Model.load("model.safetensors")
    assert loaded.shortcuts == residual_model.shortcuts
    assert_array_equal(loaded.encode(sift[:200]), residual_model.encode(sift[:200]))
    assert Index.from_run("model.safetensors").info()["cells"] == 24
