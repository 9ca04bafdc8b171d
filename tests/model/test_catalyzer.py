import numpy as np
import pytest
import torch

from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.space import Space
from catalyst_lit.training.datamodule import as_ip_queries
from catalyst_lit.vectors.arrays import unit_rows


@pytest.mark.parametrize(("skip", "dout"), [(True, 4), (False, 4), (True, 200)])
def test_the_frozen_network_is_the_same_function(sift, skip, dout):
    rows, network = torch.tensor(sift[:300]), Catalyzer(128, dout, hidden=16, depth=3, skip=skip)
    network.adapt(rows)
    network(rows * 2)  # moves BatchNorm's statistics
    expected = network.eval()(rows).detach().numpy()
    np.testing.assert_allclose(np.linalg.norm(expected, axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(unit_rows(network.freeze()(sift[:300])), expected, atol=1e-5)


def test_the_papers_network():
    network = Catalyzer(96, 24, hidden=1024, skip=False)
    assert [tuple(p.shape) for p in network.parameters() if p.ndim == 2] == [
        (1024, 96),
        (1024, 1024),
        (24, 1024),
    ]


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_each_space_ranks_as_its_metric(metric):
    random = np.random.default_rng(0)
    rows = (random.normal(size=(50, 6)) * random.uniform(0.2, 3, (50, 1))).astype(np.float32)
    space, query = Space.around(rows, metric), rows[0] + 1
    expected = {
        "l2": np.linalg.norm(rows - query, axis=1),
        "cosine": -rows @ query / np.linalg.norm(rows, axis=1),
        "ip": -rows @ query,
    }[metric].argsort()
    assert (
        np.linalg.norm(space.stored(rows) - space.query(query[None]), axis=1).argsort() == expected
    ).all()
    assert (space.true_distances(query, rows).argsort() == expected).all()
    if metric == "ip":
        np.testing.assert_allclose(as_ip_queries(space.stored(rows)), space.query(rows), atol=1e-6)
