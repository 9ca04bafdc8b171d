"""Token pooling, beside SciPy's Ward linkage."""

import numpy as np
import pytest
from scipy.cluster.hierarchy import fcluster, linkage

from catalyst_lit import CatalystError, pool_tokens
from catalyst_lit.vectors.arrays import unit_rows
from tests.multivector.topics import documents


@pytest.mark.parametrize("factor", [1.5, 2, 5])
def test_it_merges_as_ward_does(factor):
    for tokens in (own for own in documents(30, longest=90) if len(own) > 1):
        clusters = fcluster(linkage(tokens, "ward"), np.ceil(len(tokens) / factor), "maxclust")
        means = unit_rows(np.array([tokens[clusters == c].mean(0) for c in np.unique(clusters)]))
        pooled = pool_tokens(tokens, factor)
        assert pooled.shape == means.shape
        np.testing.assert_allclose((pooled @ means.T).max(axis=0), 1, atol=1e-5)


def test_copies_opposites_and_single_tokens():
    token = np.float32([[3, 4]])
    np.testing.assert_allclose(pool_tokens(token.repeat(9, axis=0), 3), token.repeat(3, axis=0))
    np.testing.assert_array_equal(pool_tokens(token, 100), token)
    assert np.isfinite(pool_tokens(np.vstack([token, -token]), 2)).all()
    with pytest.raises(CatalystError, match="pooling=0"):
        pool_tokens(token, 0)
