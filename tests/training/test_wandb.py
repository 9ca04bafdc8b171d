"""Where a run goes, by files that wandb's own code has written. Nothing here reaches a server."""

import json
import os
import re
from pathlib import Path
from types import SimpleNamespace

import pytest

from catalyst_lit.cli.train import main
from catalyst_lit.training.loggers import describe_wandb
from tests.helpers import BRIEF, ROOT, SIZES, python, wandb_runs

HOST = "http://127.0.0.1:9"
# A stand-in for WandbLogger prints where the run would go. wandb.teardown drops its settings.
STEPS = f"""
import json, os
from functools import partial
from pathlib import Path
from types import SimpleNamespace
import wandb
from click.testing import CliRunner
from wandb.cli import cli
from wandb.sdk.lib import wbauth
from catalyst_lit.training.loggers import _start_wandb

found = {{}}
def look(step, mode="auto"):
    def logger(mode, project, **_):
        found[step] = dict(mode=mode, project=project, host=wandb.setup().settings.base_url)
        return SimpleNamespace(experiment=SimpleNamespace(disabled=True))
    wandb.teardown()
    wbauth.unauthenticate_session()
    _start_wandb(partial(logger, mode=mode), Path(), "id", {{}}, {{}})
def command(*arguments):
    done = CliRunner().invoke(cli.cli, arguments)
    assert done.exit_code == 0, done.output

look("no key")
os.environ["WANDB_BASE_URL"] = "{HOST}0"
wbauth.write_netrc_auth(host="{HOST}0", api_key="1" * 40)
look("login")
os.environ["WANDB_BASE_URL"] = "{HOST}"
look("a key for another host")
del os.environ["WANDB_BASE_URL"]
command("login", "--no-verify", "--host", "{HOST}", "2" * 40)
look("login --host")
command("offline")
look("offline")
look("asked for in the config", "online")
command("online")
command("disabled")
look("disabled")
command("enabled")
os.environ["WANDB_PROJECT"] = "mine"
look("project")
print(json.dumps(found))
"""


@pytest.fixture
def logged_out(tmp_path):
    """An environment without a key or a mode, whose proxy is a closed port."""
    kept = {k: v for k, v in os.environ.items() if k not in ("WANDB_MODE", "NETRC")}
    proxies = dict.fromkeys(("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"), HOST)
    return kept | proxies | {"HOME": str(tmp_path), "WANDB_CONFIG_DIR": str(tmp_path / "config")}


@pytest.mark.slow
def test_wandbs_own_settings_hold(logged_out):
    done = python("-c", STEPS, env=logged_out, timeout=120)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert {step: where["mode"] for step, where in found.items()} == {
        "no key": "offline",
        "login": "online",
        "a key for another host": "offline",
        "login --host": "online",
        "offline": "offline",
        "asked for in the config": "online",
        "disabled": "disabled",
        "project": "online",
    }
    assert found["login --host"]["host"] == HOST
    assert (found["login"]["project"], found["project"]["project"]) == ("catalyst-lit", "mine")


@pytest.mark.slow
def test_who_has_a_key_and_opted_out_uploads_nothing(logged_out):
    logged_out |= {"WANDB_BASE_URL": HOST, "WANDB_API_KEY": "1" * 40, "WANDB_PROJECT": "mine"}
    assert python("-m", "wandb", "offline", env=logged_out).returncode == 0
    done = python(ROOT / "train.py", *SIZES, *BRIEF, "hydra.run.dir=run", env=logged_out)
    (line,) = [line for line in done.stderr.splitlines() if "W&B" in line]
    folder = re.fullmatch(r"W&B is offline\. To upload the run: wandb sync (.+)", line)[1]
    assert list(Path(folder).glob("*.wandb")) and wandb_runs("run")[0]["project"] == "mine"


def test_a_disabled_run_says_so_and_logs_nothing(capsys):
    main([*SIZES, *BRIEF, "logger.mode=disabled", "hydra.run.dir=run"])
    said = [line for line in capsys.readouterr().err.splitlines() if "W&B" in line]
    assert said == ["W&B is disabled: nothing is logged."] and not wandb_runs("run")


def test_an_online_run_gives_its_address():
    run = SimpleNamespace(disabled=False, offline=False, url=f"{HOST}/me/mine/runs/1")
    assert describe_wandb(run) == f"W&B run: {run.url}"
