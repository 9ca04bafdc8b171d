import gc
import os
import socket
from dataclasses import replace

# Before NumPy or torch load: two test workers share the cores, and nothing may reach W&B.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["WANDB_MODE"] = "offline"
os.environ["WANDB_ERROR_REPORTING"] = "false"
os.environ["no_proxy"] = "127.0.0.1"
# Ray lowers its workers' priority, and they would then starve beside the other test worker.
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112
os.environ.pop("WANDB_API_KEY", None)

import numpy as np
import pytest

from catalyst_lit import Index, fit
from catalyst_lit.search.model import Shortcuts
from catalyst_lit.vectors.splits import SAMPLE


def pytest_configure():
    gc.set_threshold(100_000)  # each collection walks all of torch and Lightning


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    home = tmp_path_factory.mktemp("home")
    for name in ("CATALYST_CACHE", "WANDB_DATA_DIR", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR"):
        os.environ[name] = str(home / name)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def only_local_servers(monkeypatch, request):
    """A test that reaches for a real download fails before any host is looked up."""
    if request.node.get_closest_marker("downloads_a_model"):
        return

    def look_up(host, *arguments, real=socket.getaddrinfo, **options):
        if host not in (None, "127.0.0.1", "localhost", socket.gethostname()):
            pytest.fail(f"A test must not contact {host}.")
        return real(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", look_up)


@pytest.fixture(scope="session")
def sift():
    return np.load(SAMPLE / "learn.npy")[:6000].astype(np.float32)


@pytest.fixture(scope="session")
def model(sift):
    trained = fit(sift, epochs=3, hidden=64, dout=24, verbose=False).model
    assert trained.decoder is not None
    return replace(trained, refinement=1.0)  # so few validation queries choose it by chance


@pytest.fixture
def index(model, sift):
    filled = Index(model)
    filled.add(sift[:2000])
    return filled


@pytest.fixture(scope="session")
def residual_model(sift):
    """With cells, a decoder and every shortcut."""
    method = "catalyst+trellis+rerank"
    trained = fit(sift, method=method, cells=24, dout=26, epochs=2, hidden=64, verbose=False).model
    return replace(
        trained, refinement=1.0, decoder_weight=0.7, shortcuts=Shortcuts(True, True, 0.9)
    )
