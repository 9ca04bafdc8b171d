"""encode, decode, distances and reconstruct: codes that live outside an index."""

from dataclasses import replace

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, fit
from tests.helpers import DATA

FILES = ["v5/pca.index", "v5/catalyst.index", "v5/listed.index", "v6/lsq+trellis.index"]


@pytest.fixture(params=FILES)
def filled(request, sift):
    index = Index(Index.load(DATA / request.param).model)
    index.add(sift[:300, : index.dim])
    return index


@pytest.mark.parametrize("decoder", [True, False])
def test_distances_are_those_of_search(filled, sift, decoder):
    queries, codes = sift[300:305, : filled.dim], filled.encode(sift[:300, : filled.dim])
    found, ids = filled.search(queries, 8, nprobe=1000, decoder=decoder, shortlist=300)
    table = filled.distances(queries, codes, decoder=decoder)
    np.testing.assert_allclose(np.take_along_axis(table, ids, axis=1), found, rtol=1e-5)
    np.testing.assert_allclose(filled.distances(queries, codes[ids], decoder=decoder), found, 1e-5)
    as_stored = [code.tobytes() for code in codes[ids[0]]]
    one = filled.distances(queries[0], as_stored, decoder=decoder)
    assert one.shape == (8,) and one == pytest.approx(found[0], rel=1e-5)
    assert filled.distances(queries[0], []).shape == (0,)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_a_linear_code_decodes_to_the_row_that_distances_are_to(sift, metric):
    rows = sift[:900, :40] * np.linspace(1, 2, 900, dtype="f")[:, None]
    index = fit(rows, 128, metric, method="pca+trellis", verbose=False)
    codes = index.encode(rows[:50])
    decoded = index.decode(codes)
    wanted = rows[:50] / (np.linalg.norm(rows[:50], axis=1)[:, None] if metric == "cosine" else 1)
    assert codes.shape == (50, 16) and np.square(decoded - wanted).sum() < 0.02 * (wanted**2).sum()
    true = index.model.space.true_distances(rows[60], decoded)
    np.testing.assert_allclose(index.distances(rows[60], codes), true, rtol=2e-3)


def test_a_decoder_gives_vectors_and_without_one_there_are_none(model, sift):
    index = Index(model)
    codes = index.encode(sift[:200])
    assert np.square(index.decode(codes) - sift[:200]).mean() < 0.5 * sift.var(axis=0).mean()
    with pytest.raises(CatalystError, match="no decoder"):
        Index(replace(model, decoder=None)).decode(codes)


@pytest.mark.parametrize("name", [int, "row {}".format])
def test_reconstruct_follows_updates(residual_model, sift, name):
    index = Index(residual_model)
    index.add(sift[:400], [name(n) for n in range(400, 0, -1)])
    index.upsert(sift[500], [name(7)])
    index.remove([name(9)])
    expected = index.decode(index.encode(sift[[500, 0, 399, 500]]))
    found = index.reconstruct([name(n) for n in (7, 400, 1, 7)])
    np.testing.assert_allclose(found, expected, atol=1e-3)
    for missing in (9, 401):
        with pytest.raises(CatalystError, match=f"no id {name(missing)!r}"):
            index.reconstruct([name(1), name(missing)])


@pytest.mark.parametrize(
    "codes",
    [np.zeros((2, 7), "u1"), np.zeros((2, 8), "f"), [b"1234", b"123456789012"], "12345678", None],
)
def test_other_codes_are_refused(index, sift, codes):
    for read in (index.decode, lambda given: index.distances(sift[0], given)):
        with pytest.raises(CatalystError, match="codes have 8 bytes"):
            read(codes)
