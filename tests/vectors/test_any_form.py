from numpy.testing import assert_allclose

from catalyst_lit import CatalystError
from tests.helpers import read_vectors_and_ids
from tests.vectors.forms import random_file

FILES = 600


def test_a_file_gives_its_own_values_or_is_refused():
    refused = 0
    for seed in range(FILES):
        path, vectors, ids, options = random_file(seed)
        try:
            found = read_vectors_and_ids(path, **options)
        except CatalystError as error:
            assert path.name in str(error)
            refused += 1
            continue
        assert found.vectors.shape == vectors.shape, path
        assert_allclose(found.vectors, vectors, rtol=2e-7, err_msg=str(path))
        assert list(map(str, found.ids or [])) == list(map(str, ids or [])), path
    assert refused < FILES / 5
