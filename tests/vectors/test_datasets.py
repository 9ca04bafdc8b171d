import http.server
import itertools
import re
import socket
import struct
import threading
import time
from email.utils import formatdate
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, read_vectors
from catalyst_lit.cli.train import main
from catalyst_lit.search.model import Model
from catalyst_lit.vectors import download
from catalyst_lit.vectors.splits import SAMPLE, from_files, from_folder
from tests.helpers import BRIEF, SIZES, TINY, metrics, refused

ROWS = np.random.default_rng(0).normal(size=(3000, 96)).astype(np.float32)


def fbin(rows, claimed):
    return struct.pack("<II", claimed, rows.shape[1]) + rows.tobytes()


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, asked = self.server, self.headers["Range"]
        server.requests.append(asked)
        fault = server.faults.pop(0) if server.faults else server.always
        data = server.files.get(self.path[1:])
        if data is None or fault == "busy":
            return self.send_error(404 if data is None else 503)
        if fault.startswith("after "):
            self.send_response(429)
            self.send_header("Retry-After", fault.removeprefix("after "))
            return self.end_headers()
        if fault == "slow":
            threading.Event().wait(0.5)
        if "html" in fault:
            data = b"<html><body>Sign in</body></html>"
        if "whole" in fault:
            self.send_response(200)
        else:
            first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", asked).groups()
            total, data = len(data), data[int(first) : int(last or len(data)) + 1]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{int(first) + len(data) - 1}/{total}")
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data[:5000] if "drop" in fault else data)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(download, "BACK_OFF_SECONDS", 0)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.faults, server.always = [], [], ""
        server.url, server.handle_error = f"http://127.0.0.1:{server.server_port}", lambda *_: None
        server.files = {
            "learn.350M.fbin": fbin(ROWS[:1500], 350_000_000),
            "base.1B.fbin": fbin(ROWS[1500:2800], 10**9),
            "query.public.10K.fbin": fbin(ROWS[2800:], 10_000),
        }
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def fetch(server, rows=100):
    download.download_prefix(f"{server.url}/base.1B.fbin", Path("base.fbin"), rows, 96)


def test_deep1m_end_to_end_and_then_without_downloading(server, capsys):
    command = ["dataset=deep1m", "model.dout=32", f"dataset.url={server.url}", "cache=cache", *TINY]
    server.faults = ["", "drop", "busy", "whole"]
    main([*command, "hydra.run.dir=one"])
    output = capsys.readouterr()
    assert (
        output.err.count("Downloading 0.3 MB") == 1
        and output.err.count("Downloading") == 3
        and "the paper's" in output.out
        and "22.6 / 66.9 / 95.2" in output.out
    )
    assert_array_equal(read_vectors("cache/deep1m/first-850-learn.350M.fbin"), ROWS[:850])
    assert metrics("one")["summary"]["dout"] == 32
    server.requests.clear()
    main([*command, "dataset.n_base=400", "hydra.run.dir=two"])
    assert server.requests == []
    assert metrics("two")["dataset"]["base"] == 400


def test_bigann_takes_files_that_the_user_has(server, sift):
    rows = sift.astype(np.uint8)
    server.files = {"query.public.10K.u8bin": fbin(rows[:100], 10_000)}
    Path("learn.bvecs").write_bytes(
        b"".join(struct.pack("<i", 128) + row.tobytes() for row in rows[100:1000])
    )
    Path("cache/bigann1m").mkdir(parents=True)
    Path("cache/bigann1m/base.1B.u8bin").write_bytes(fbin(rows[1000:2000], 10**9))
    main(
        [
            "dataset=bigann1m",
            f"dataset.url={server.url}",
            "dataset.learn=learn.bvecs",
            "cache=cache",
            *TINY,
            "hydra.run.dir=run",
        ]
    )
    assert metrics("run")["results"][0]["recall@100"] > 0.9
    assert server.requests == ["bytes=0-7", f"bytes=8-{7 + 60 * 128}"]


def test_an_ann_benchmarks_set_by_name(server):
    with h5py.File("set.hdf5", "w") as file:
        file["train"], file["test"], file.attrs["distance"] = ROWS[:2900], ROWS[2900:], "angular"
    server.files, server.faults = (
        {"toy-96-angular.hdf5": Path("set.hdf5").read_bytes()},
        ["drop", "drop"],
    )
    main(
        [
            "dataset=ann",
            "dataset.name=toy-96-angular",
            f"dataset.url={server.url}",
            "cache=cache",
            *TINY,
            "hydra.run.dir=run",
        ]
    )
    assert Model.load("run").space.metric == "cosine"
    assert (
        Path("cache/ann-benchmarks/toy-96-angular.hdf5").read_bytes()
        == Path("set.hdf5").read_bytes()
    )


@pytest.mark.parametrize(
    ("faults", "always"),
    [([], "drop"), ([], "whole"), (["", "drop", "whole drop", "busy"], "whole")],
)
def test_downloads_survive(server, faults, always):
    server.faults, server.always = list(faults), always
    fetch(server)
    assert Path("base.fbin").read_bytes() == fbin(ROWS[1500:1600], 100)


def test_a_slow_server_is_waited_for_and_then_asked_again(server, monkeypatch):
    monkeypatch.setattr(download, "CONNECT_SECONDS", 0.1)
    server.faults = ["slow"]
    fetch(server)
    assert len(server.requests) == 2
    Path("base.fbin").unlink()
    monkeypatch.setattr(download, "READ_SECONDS", 0.2)
    server.faults, server.requests = ["slow"], []
    fetch(server)
    assert server.requests[:2] == ["bytes=0-7"] * 2
    assert Path("base.fbin").read_bytes() == fbin(ROWS[1500:1600], 100)


def test_waits_grow_and_follow_retry_after(server, monkeypatch):
    waits = []
    monkeypatch.setattr(download, "BACK_OFF_SECONDS", 1)
    monkeypatch.setattr(time, "sleep", waits.append)
    server.faults = ["after 7", f"after {formatdate(time.time() + 100, usegmt=True)}"]
    fetch(server)
    assert waits == pytest.approx([7, 100], rel=0.3)
    Path("base.fbin").unlink()
    longest = [download.LONGEST_RETRY_AFTER] * download.RETRIES
    for server.always, expected in (("after 7200", longest), ("busy", [2, 4, 8, 16, 32])):
        waits.clear()
        with pytest.raises(CatalystError, match=r"429|503"):
            fetch(server)
        assert waits == expected


def test_a_failed_download_resumes_in_the_next_run(server):
    server.faults, server.always = ["", "drop"], "busy"
    with pytest.raises(CatalystError, match="503"):
        fetch(server)
    assert not Path("base.fbin").exists()
    server.always = ""
    fetch(server)
    assert server.requests[-1] == f"bytes=5008-{7 + 100 * 384}"
    assert_array_equal(read_vectors("base.fbin"), ROWS[1500:1600])


@pytest.mark.parametrize(
    ("always", "rows", "message"),
    [("html whole", 100, "HTML"), ("", 2000, "cut off"), ("whole drop", 100, "keeps failing")],
)
def test_bad_downloads_leave_no_file(server, always, rows, message):
    server.always = always
    with pytest.raises(CatalystError, match=message):
        fetch(server, rows)
    assert not Path("base.fbin").exists()


def test_without_a_network_the_message_says_what_to_put_where(capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"dataset.url=http://127.0.0.1:{closed.getsockname()[1]}"
        message = refused(main, ["dataset=deep1m", url, "cache=cache", *SIZES, *BRIEF], capsys)
    for name in ("learn.350M.fbin", "base.1B.fbin", "query.public.10K.fbin"):
        assert str(Path("cache/deep1m", name).absolute()) in message


def test_splits_are_disjoint_and_seeded():
    np.save("all.npy", ROWS)
    first, again, other = (from_files(path="all.npy", seed=seed) for seed in (0, 0, 1))
    assert_array_equal(first.train, again.train)
    assert not np.array_equal(first.query, other.query)
    for splits, total in ((first, 3000), (from_folder(), 124_000)):
        rows = [row.tobytes() for row in itertools.chain(*splits.arrays().values())]
        assert len(set(rows)) == len(rows) == total
    assert sum(path.stat().st_size for path in SAMPLE.iterdir()) <= 16_000_000
