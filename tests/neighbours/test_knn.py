import faiss
import numpy as np
import pytest

from catalyst_lit.neighbours import knn, probing
from catalyst_lit.neighbours.cache import cached, true_neighbours
from catalyst_lit.vectors.splits import SAMPLE

BACKENDS = ["faiss-cpu", "torch", *(["faiss-gpu"] if faiss.get_num_gpus() else [])]


@pytest.mark.parametrize("offset", [0, 10_000])
def test_all_back_ends_agree_with_brute_force(offset):
    rows = (np.random.default_rng(0).normal(size=(400, 12)) + offset).astype(np.float32)
    order = np.linalg.norm(rows[:, None].astype(float) - rows, axis=2).argsort(axis=1)
    for backend in BACKENDS:
        assert (knn.nearest_rows(rows[:50], rows, 5, backend) == order[:50, :5]).all()
        assert (knn.other_rows(rows, 5, backend=backend) == order[:, 1:6]).all()
        assert (
            knn.other_rows(rows, 5, part=slice(100, 150), backend=backend) == order[100:150, 1:6]
        ).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_duplicate_is_never_its_own_neighbour(backend):
    rows = np.repeat(np.eye(3, dtype=np.float32), 10, axis=0)
    found = knn.other_rows(rows, 4, backend=backend)
    assert (found != np.arange(30)[:, None]).all()
    assert (found // 10 == np.arange(30)[:, None] // 10).all()


@pytest.mark.parametrize("backend", ["faiss-cpu", "torch"])
@pytest.mark.parametrize("many_cells", [4096, 8])
def test_probing_finds_most_true_neighbours(monkeypatch, backend, many_cells):
    monkeypatch.setattr(probing, "GROUPED_FROM_CELLS", many_cells)
    rows = np.load(SAMPLE / "learn.npy")[:12_000].astype(np.float32)
    one, many, exact = (
        knn.other_rows(rows, 10, part=slice(500), probes=probes, backend=backend)
        for probes in (1, 16, None)
    )
    assert (many[:, :, None] == exact[:, None]).any(axis=2).mean() > 0.95
    assert 0.3 < (one[:, :, None] == exact[:, None]).any(axis=2).mean() < 0.8


@pytest.mark.parametrize("backend", ["faiss-cpu", "torch"])
@pytest.mark.parametrize("many_cells", [4096, 8])
def test_probing_among_copies_and_strays(monkeypatch, backend, many_cells):
    monkeypatch.setattr(probing, "GROUPED_FROM_CELLS", many_cells)
    rows = np.zeros((10_100, 4), np.float32)
    rows[:300] = 1000 * np.random.default_rng(0).normal(size=(300, 4))
    found = knn.other_rows(rows, 50, part=slice(400), probes=1, backend=backend)
    assert found.min() >= 0 and found[300:].min() >= 300
    assert all(len({row, *ids}) == 51 for row, ids in enumerate(found.tolist()))


def test_truth_over_several_blocks():
    base = np.random.default_rng(0).normal(size=(2100, 16_384)).astype(np.float32)
    assert true_neighbours(base[[5, 1500, 2099]] + 0.01, base, 1).ravel().tolist() == [
        5,
        1500,
        2099,
    ]


def test_the_cache_serves_only_unchanged_data(tmp_path):
    rows, calls = np.zeros((50, 4), np.float32), []

    def lookup():
        return cached(
            tmp_path, "test", [rows], lambda: np.array([calls.append(1) or len(calls)])
        ).item()

    assert (lookup(), lookup()) == (1, 1)
    (path,) = tmp_path.glob("neighbours/*.npz")
    path.write_bytes(path.read_bytes()[:-30])
    assert lookup() == 2
    rows[37, 2] = 1e-6
    assert lookup() == 3
