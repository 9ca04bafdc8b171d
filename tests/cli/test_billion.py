"""A base that is streamed, and a ground truth from a file."""

import http.server
import random
import re
import shutil
import signal
import struct
import subprocess
import sys
import threading
import time
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Index
from catalyst_lit.cli.train import main
from catalyst_lit.evaluation.given_truth import figures_against
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.experiments.streaming import estimate
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.vectors import download, published
from catalyst_lit.vectors.truth import Truth
from tests.helpers import ROOT, SIZES, TINY, clusters, metrics, refused

ROWS = clusters(7000, 96)
LEARN, QUERIES, BASE = np.split(ROWS, [900, 1000])
RUN = [
    *(size for size in SIZES if "n_base" not in size), "trainer.max_epochs=1", "model.hidden=16",
    "figures=[]", "evaluation.quantizers=[lattice]", "quantizer.codecs.opq.rounds=1", "logger=csv",
    "+quantizer.codecs.opq.start=identity", "cache=cache",
]  # fmt: skip
TRUTH = "deep_new_groundtruth.public.10K.bin"


def as_bin(rows, claimed=None):
    return struct.pack("<II", claimed or len(rows), rows.shape[1]) + rows.tobytes()


def truth_of(base, queries=QUERIES, k=15):
    ids = nearest_rows(queries, base, k)
    distances = np.square(base[ids] - queries[:, None]).sum(axis=2)
    return as_bin(ids.astype("<i4")) + distances.astype("<f4").tobytes()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, data = self.server, self.server.files.get(self.path)
        if data is None:
            return self.send_error(404)
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"]).groups()
        is_part = "base" in self.path and first != "0"
        server.starts += [int(first)] * is_part
        fault = server.on_part(len(server.starts)) if is_part else None
        if fault == "busy":
            return self.send_error(503)
        if server.ignores_ranges:
            self.send_response(200)
        else:
            total, data = len(data), data[int(first) : int(last or len(data)) + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{int(first) + len(data) - 1}/{total}")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data[: len(data) // 3] if fault == "drop" else data)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "BACK_OFF_SECONDS", 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.starts, server.on_part, server.ignores_ranges = [], lambda _: None, False
        server.handle_error = lambda *_: None
        server.files = {
            "/DEEP/learn.350M.fbin": as_bin(LEARN, 350_000_000),
            "/DEEP/base.1B.fbin": as_bin(BASE, 10**9),
            "/DEEP/query.public.10K.fbin": as_bin(QUERIES),
        }
        server.run = [f"dataset.url=http://127.0.0.1:{server.server_port}/DEEP", *RUN]
        server.billion = ["dataset=deep1b", *server.run, "dataset.rows_per_part=500"]
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def figures(folder):
    return {
        result["method"]: {key: value for key, value in result.items() if "@" in key}
        for result in metrics(folder)["results"]
    }


def assert_same_figures(first, second):
    assert figures(first).keys() == figures(second).keys()
    for method, expected in figures(second).items():
        assert figures(first)[method] == pytest.approx(expected, abs=0.02), method


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "ip", "cosine"])
def test_a_streamed_base_gives_the_figures_of_one_in_memory(server, metric, capsys):
    methods = "catalyst+lattice,opq,pca+trellis@16cells" if metric == "l2" else "pca+trellis,pq"
    settings = ["dataset.n_base=1800", f"dataset.metric={metric}", f"methods={methods.split(',')}"]
    main([*server.billion, *settings, "hydra.run.dir=streamed"])
    output = capsys.readouterr()
    assert server.starts == [8 + 384 * row for row in range(0, 1800, 500)]  # once for all methods
    assert re.search(
        r"1,800 of the 1,800 rows .* about \d+ \w+ .* MB of disk .* 0.7 MB", output.err
    )
    assert "60 queries among 1,800 rows" in output.out and not list(Path("cache").rglob("*base*"))
    assert metric != "l2" or ("recall@10 37.8" in output.out and "recall@10 26.1" in output.out)
    main(["dataset=deep1m", "experiment=paper", *server.run, *settings, "hydra.run.dir=held"])
    assert_same_figures("streamed", "held")
    first = metrics("streamed")["results"][0]
    assert (Index.load(Path("streamed", first["index"])).ids == np.arange(1800)).all()


def test_the_whole_base_takes_the_published_truth_from_a_server_without_ranges(server, capsys):
    server.files["/DEEP/base.1B.fbin"], server.ignores_ranges = as_bin(BASE[:2100]), True
    command = [*server.billion, "methods=[pca+trellis]"]
    assert "dataset.ground_truth" in refused(main, command, capsys)
    server.files[f"/{TRUTH}"] = truth_of(BASE[:2100])
    main([*command, "hydra.run.dir=published"])
    assert len(server.starts) == 1  # one reply serves all parts
    main([*command, "dataset.n_base=2100", "hydra.run.dir=computed"])
    assert (
        figures("published") == figures("computed")
        and figures("computed")["pca+trellis"]["recall@10"] > 0.6
    )
    Path("part.bin").write_bytes(truth_of(BASE[:700]))
    wrong = ["resume=published", "dataset.ground_truth=part.bin"]
    assert "part.bin has the nearest row of only" in refused(main, wrong, capsys)


def test_a_local_copy_is_read_in_place_and_a_bad_row_is_named(server, capsys, monkeypatch):
    rows = BASE[:1200].copy()
    np.save("base.npy", rows)
    command = [*server.billion, "dataset.base=base.npy", "methods=[pca+trellis]"]
    main([*command, "hydra.run.dir=run"])
    assert metrics("run")["dataset"]["base"] == 1200 and server.starts == []
    assert "Lower dataset.n_base" in refused(main, [*command, "dataset.n_base=1201"], capsys)
    with monkeypatch.context() as patch:
        patch.setattr(published, "PUBLISHED_ROWS", 1200)  # it then counts as the publisher's
        assert TRUTH in refused(main, command, capsys)
        patch.undo()
        patch.setattr(shutil, "disk_usage", lambda _: namedtuple("Disk", "free")(100))
        assert "Free some space" in refused(main, command, capsys)
    rows[1107, 3] = np.nan
    np.save("base.npy", rows)
    assert re.search("from row 1,000 on.* NaN in row 107", refused(main, command, capsys))


def test_a_server_that_keeps_failing_ends_the_run_and_the_next_goes_on(server, capsys, monkeypatch):
    server.on_part = lambda count: "busy" if count > 2 else None
    command = [
        *server.billion,
        "dataset.n_base=2000",
        "methods=[pca+trellis,pq]",
        "hydra.run.dir=run",
    ]
    assert "resume=" in refused(main, command, capsys)
    server.starts, server.on_part = [], lambda _: None
    monkeypatch.setattr(estimate, "TIMED_DOWNLOAD", 1000)
    main(["resume=run"])
    assert server.starts == [8, 8 + 384 * 1000, 8 + 384 * 1500]
    assert re.search("1,000 of the 2,000 rows.* 0.4 MB takes about", capsys.readouterr().err)


@pytest.mark.slow
def test_a_run_that_is_killed_and_loses_its_connection_ends_as_one_left_alone(server):
    command = [*server.billion, "dataset.n_base=6000", "dataset.rows_per_part=200"]
    main([*command, "hydra.run.dir=alone"])
    chance, arguments = random.Random(0), [*command, "hydra.run.dir=killed"]
    for requests in (chance.randrange(3, 12), chance.randrange(8, 16), None):
        server.starts, due = [], threading.Event()

        def on_part(count, requests=requests, due=due):
            is_last = server.starts[-1] == 8 + 384 * 5800  # then the shards are made and searched
            if count == requests or is_last:
                due.set()
            return "drop" if count % 3 == 0 and not is_last else None

        server.on_part = on_part
        with subprocess.Popen([sys.executable, ROOT / "train.py", *arguments]) as process:
            assert due.wait(300)
            time.sleep(chance.uniform(0, 0.05))
            process.kill()
        assert process.returncode == -signal.SIGKILL and not Path("killed/metrics.json").exists()
        arguments = ["resume=killed"]
    server.starts = []
    main(arguments)
    assert figures("killed") == figures("alone") and len(server.starts) <= 1


@pytest.mark.slow
def test_ray_gives_the_same_figures(server):
    command = [*server.billion, "dataset.n_base=1500", "methods=[pca+trellis,pq]", "cells=16"]
    main([*command, "dataset.workers=2", "hydra.run.dir=spread"])
    main([*command, "hydra.run.dir=here"])
    assert figures("spread") == figures("here")


@pytest.mark.slow
def test_any_data_set_takes_a_ground_truth(capsys):
    for name, rows in (("learn", LEARN), ("base", BASE[:500]), ("query", QUERIES)):
        np.save(f"{name}.npy", rows)
    files = [f"dataset.{name}={name}.npy" for name in ("learn", "base", "query")]
    command = ["dataset=files", *files, *TINY, "methods=[pca+trellis]"]
    main([*command, "hydra.run.dir=computed"])
    ids = nearest_rows(QUERIES, BASE[:500], 20)
    Path("truth.ibin").write_bytes(truth_of(BASE[:500]))
    np.save("one.npy", ids[:, 0])
    for name in ("truth.ibin", "one.npy"):
        main([*command, f"dataset.ground_truth={name}", "hydra.run.dir=given"])
        assert figures("given") == figures("computed")
    later = ids.copy()
    later[32:] = ids[
        32:, ::-1
    ]  # beyond the queries that are checked, so it shows that the file counts
    np.save("later.npy", later)
    main([*command, "dataset.ground_truth=later.npy", "hydra.run.dir=given"])
    assert (
        figures("given")["pca+trellis"]["recall@10"]
        < 0.7
        < figures("computed")["pca+trellis"]["recall@10"]
    )
    for rows, message in (
        (ids[:30], "of 30 queries"), (ids + 490, "the base has 500"), (ids + 0.5, "whole numbers"),
        (ids[::-1], "nearest row of only"),
    ):  # fmt: skip
        np.save("bad.npy", rows)
        assert message in refused(main, [*command, "dataset.ground_truth=bad.npy"], capsys)


def test_figures_from_a_list_count_ties_as_those_from_the_rows_do():
    random = np.random.default_rng(0)
    base, queries = (random.integers(0, 4, (n, 6)).astype(np.float32) for n in (150, 80))
    ids = nearest_rows(queries, base, 150)
    truth = Truth("it", ids, np.square(base[ids] - queries[:, None]).sum(axis=2))
    found = nearest_rows(queries + random.normal(0, 0.6, queries.shape), base, 100)
    assert figures_against(truth, found, found) == pytest.approx(
        RetrievalSet.of(base, queries).figures(found)
    )
    assert (
        figures_against(truth._replace(distances=None), found, found)["recall@1"]
        < figures_against(truth, found, found)["recall@1"]
    )
