"""What is left in a collection's files, and who may read them."""

import os
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Collection
from tests.helpers import DATA, clusters, files_holding


@pytest.mark.parametrize("end", ["close", "optimize"])
def test_nothing_of_a_removed_row_is_left(end):
    """So many keys make SQLite rearrange its pages, which leaves stray copies of some."""
    chance, vectors, texts = random.Random(0), clusters(6000, 8), {}
    vectors[:5] += 1000.5  # no code holds these
    rows, other = Collection("rows", background=False), Collection("rows", background=False)
    for start in range(0, 6000, 200):
        new = {n: f"<{chance.getrandbits(64):016x}>" for n in range(start, start + 200)}
        payloads = [{"a": text, "b": {"c": text}, "d": text * 9} for text in new.values()]
        rows.upsert(vectors[start : start + 200], list(new), payloads)
        texts |= new
        if start == 2000:
            rows.optimize()
            assert rows.info()["float_rows"] >= 1
        gone = (
            chance.sample(sorted(texts), 80)
            if start < 5800
            else [n for n in range(5) if n in texts]
        )
        assert rows.remove(gone) == len([texts.pop(n) for n in gone])
    assert len(other.search(vectors[9])) == 10  # so the log stays
    getattr(rows, end)()
    data = b"".join(path.read_bytes() for path in Path("rows").rglob("*") if path.is_file())
    assert {text.decode() for text in re.findall(rb"<[0-9a-f]{16}>", data)} == set(texts.values())
    assert not any(vectors[n].tobytes() in data for n in [*range(300)] if n not in texts)


def test_a_replaced_row_leaves_the_log_at_close():
    with Collection("rows") as rows:
        other = Collection("rows")
        rows.upsert([1, 2], [0], {"text": "a secret"})
        assert files_holding("rows", b"a secret")
        rows.upsert([1, 2], [0], {"text": "redacted"})
    assert not files_holding("rows", b"a secret") and len(other) == 1


def test_codes_of_version_1_go_with_the_first_removal():
    """They may hold far rows as floats."""
    with Collection(shutil.copytree(DATA / "v12/collection", "rows"), background=False) as rows:
        rows.remove(["row 5"])
    assert not list(rows.path.glob("codes-*")) and len(Collection("rows")) == 328


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_codes_have_the_permissions_of_the_database(mode):
    before = os.umask(0o022)
    try:
        with Collection("rows", background=False) as rows:
            rows.add(clusters(400, 8))
            rows.optimize()
        Path("rows/collection.sqlite").chmod(mode)
        with Collection("rows", background=False) as rows:
            rows.add(np.ones(8))
            rows.optimize()
            files = [
                path for path in rows.path.rglob("*") if path.is_file() and path.stat().st_size
            ]
            assert len(files) > 5 and {path.stat().st_mode & 0o777 for path in files} == {mode}
            assert next(rows.path.glob("codes-*")).stat().st_mode & 0o666 == mode
    finally:
        os.umask(before)
