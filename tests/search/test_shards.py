import copy
import itertools
import json
import os
import signal
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, ShardedIndex, set_kernel, workers
from catalyst_lit.cli.index import main
from catalyst_lit.runtime import LOCAL_RAY, environment
from catalyst_lit.search import shards
from catalyst_lit.search.io.folder import Manifest
from tests.helpers import DATA, assert_alike
from tests.search.sharding import IDS, MODELS, assert_equal_indexes, changed, filled

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The (added )?rows")]


@pytest.fixture(scope="module", autouse=True)
def local_ray():
    ray, _ = workers.connect(None, 2)
    assert {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
    yield ray
    ray.shutdown()


@pytest.fixture
def parts(sift):
    Path("parts").mkdir()
    parts = [sift[:900], np.vstack([sift[:20], sift[900:1500]])]  # ties across shards
    for number, rows in enumerate(parts):
        np.save(f"parts/{number}.npy", rows)
    return parts


def test_sharded_search_equals_one_index_also_after_a_kill(model, sift, parts):
    single = Index(model)
    for rows in parts:
        single.add(rows)
    assert shards.build_shards(model, "parts", "out") == 1520
    with ShardedIndex("out") as sharded:
        for _ in range(2):
            for settings in ({"k": 10}, {"k": 10, "decoder": False}, {"k": 1600}):
                assert_alike(
                    sharded.search(sift[:30], **settings), single.search(sift[:30], **settings)
                )
            os.kill(sharded.process_ids()[0], signal.SIGKILL)
        (other := Index.load("out")).remove([3])
        other.save("out")
        with pytest.raises(CatalystError, match="would undo"):
            sharded.save("out")


@pytest.mark.parametrize(("name", "kind"), list(zip(MODELS, itertools.cycle(IDS))))
def test_actors_give_the_results_of_one_index_also_after_changes(name, kind, sift):
    single, rows, ids = filled(name, kind, sift)
    copy.deepcopy(single).save("out", shards=2)
    with ShardedIndex("out") as sharded:
        assert_equal_indexes(sharded, single, rows, ids)
        left, _ = (changed(index, rows, ids) for index in (single, sharded))
        assert_equal_indexes(sharded, single, *left)
        sharded.save("out", shards=3)
        assert_equal_indexes(sharded, single, *left)
        if name in ("plain lists", "all parts"):
            set_kernel("numpy")
            try:
                assert_alike(sharded.search(rows[:5], nprobe=2), single.search(rows[:5], nprobe=2))
            finally:
                set_kernel(None)
    with pytest.raises(CatalystError, match="closed"):
        sharded.search(rows[0])


def test_it_is_the_actors_that_scan(sift):
    single, rows, _ = filled("residuals", "auto", sift)
    single.save("out", shards=2)
    with ShardedIndex("out") as sharded:
        next(Path("out").glob("*.shard")).unlink()  # this process still has it mapped
        with pytest.raises(CatalystError, match="A node cannot see"):
            sharded.search(rows[0])


def test_very_long_rows_are_found_in_shards(sift):
    single = Index(Index.load(DATA / "v7/both.index").model)
    rows = sift[:200, : single.dim].copy()
    rows[150] *= 100
    rows[40] = 0
    for number, part in enumerate(np.split(rows, 2)):
        np.save(f"{number}.npy", part)
    shards.build_shards(single.model, "*.npy", "out")
    single.add(rows)
    with ShardedIndex("out") as sharded:
        assert_alike(found := sharded.search(rows[:30]), single.search(rows[:30]))
        assert_alike(sharded.search(-rows[:30], 200), single.search(-rows[:30], 200), atol=0.01)
    assert (found[1][:, 0] == 150).mean() > 0.9


def test_a_restarted_build_skips_finished_shards_and_redoes_changed_ones(
    model, sift, parts, capsys
):
    model.save("model.safetensors")
    command = ["build", "parts", "-o", "out", "--sharded", "--run", "model.safetensors"]
    main(command)
    first = Manifest.of("out").entries[0][0]
    written = first.stat().st_mtime_ns
    np.save("parts/1.npy", sift[2000:2005])
    main(command)
    assert first.stat().st_mtime_ns == written
    capsys.readouterr()
    main(["search", "out", "parts/1.npy", "-k", "1", "--json"])
    assert [hit["id"] for hit in json.loads(capsys.readouterr().out)] == [900, 901, 902, 903, 904]


def test_a_killed_encoder_is_retried(model, sift):
    """The first worker to encode records its process id and waits to be killed."""
    marker = Path("pid").absolute()

    class Stalling(type(model)):
        def embed(self, rows):
            if not marker.exists():
                marker.write_text(str(os.getpid()))
                time.sleep(60)
            return super().embed(rows)

    def kill():
        while not marker.exists() or not marker.read_text():
            time.sleep(0.05)
        os.kill(int(marker.read_text()), signal.SIGKILL)

    np.save("a.npy", sift[:100])
    killer = threading.Thread(target=kill, daemon=True)
    killer.start()
    assert shards.build_shards(Stalling(**vars(model)), "a.npy", "out") == 100
    killer.join(1)
    assert not killer.is_alive()


def test_a_bad_shard_is_named(model, parts):
    np.save("parts/1.npy", np.full((3, 128), np.nan))
    with pytest.raises(CatalystError, match=r"1\.npy.*NaN"):
        shards.build_shards(model, "parts", "out")


def test_a_local_ray_does_not_look_for_a_cloud(monkeypatch):
    from ray._common.usage.usage_lib import get_cloud_from_metadata_requests

    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    monkeypatch.setattr(socket.socket, "connect", refuse)
    with environment(LOCAL_RAY):
        get_cloud_from_metadata_requests()
    assert attempts == []
    with environment({"http_proxy": None, "HTTP_PROXY": None}):  # the sockets still refuse
        get_cloud_from_metadata_requests()
    assert attempts
