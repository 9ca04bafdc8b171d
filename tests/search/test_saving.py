"""A save undoes no other, and is never more readable than what it replaces or joins."""

import os
import pickle
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index
from catalyst_lit.cli.index import main
from tests.helpers import clusters, linear, refused

ROWS = clusters(600, 16)


@pytest.fixture
def index():
    (filled := linear(ROWS)).add(ROWS)
    return filled


@pytest.mark.parametrize("path", ["shards/", "a.index"])
def test_a_save_that_would_undo_another_is_refused(index, path):
    index.save(path)
    first, second = Index.load(path), pickle.loads(pickle.dumps(Index.load(path)))
    for row_id in (700, 701):
        first.add(ROWS[0], [row_id])
        first.save(path)
    for late in (second, index):
        late.remove([5])
        with pytest.raises(CatalystError, match=r"would undo.*overwrite=True"):
            late.save(path)
    assert len(Index.load(path)) == 602
    second.save(path, overwrite=True)
    assert len(Index.load(path)) == 599


@pytest.mark.parametrize("path", ["shards/", "a.index"])
def test_private_files_stay_private_while_they_are_written(index, path, monkeypatch):
    def modes():
        files = (own for own in Path().rglob("*") if own.is_file() and own.stat().st_size)
        return {own.stat().st_mode & 0o777 for own in files}

    before, seen = os.umask(0o022), set()
    try:
        index.save(path)
        assert modes() == {0o644}
        for own in filter(Path.is_file, Path().rglob("*")):
            own.chmod(0o600)
        monkeypatch.setattr(os, "fsync", lambda _: seen.update(modes()))
        index.add(ROWS)
        index.save(path)
    finally:
        os.umask(before)
    assert seen | modes() == {0o600} and seen


def test_results_never_replace_an_index(index, capsys):
    np.save("queries.npy", ROWS[:2])
    for path in ("a.index", "other", "shards/"):
        index.save(path)
    for command in ("search a.index queries.npy -o other", "info a.index -o shards/shards.json"):
        assert "would overwrite an index" in refused(main, command.split(), capsys)
    assert len(Index.load("other")) == len(Index.load("shards")) == 600


def test_more_results_than_the_memory_holds_are_refused(index):
    with pytest.raises(CatalystError, match="k=2000000000"):
        index.search(ROWS[0], 2_000_000_000)
