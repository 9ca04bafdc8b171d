"""What a command was asked: its overrides, and which of their keys it sweeps.

A job of a multirun sees one value for each key. So the command notes the keys before Hydra starts,
in a setting that every launcher passes on.
"""

from __future__ import annotations

import hashlib
import json
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.types import RunMode
from omegaconf import OmegaConf

from catalyst_lit.cli.environment import typed_overrides
from catalyst_lit.cli.hydra_app import program
from catalyst_lit.cli.keys import is_within
from catalyst_lit.console import masked

SWEPT, FIXED = "CATALYST_SWEPT_KEYS", "CATALYST_FIXED_KEYS"
PLAIN = re.compile(r"(?!(?i:null|true|false|inf|nan)$)[A-Za-z_/][\w/.+@-]*", re.ASCII)
NOT_IN_A_NAME = ("logger", "trainer.logger", "cache", "resume")
LONGEST_NAME, LONGEST_JOB_TYPE = 128, 64  # that W&B takes
# The command for the paper's recipe keeps these of a run's overrides.
BESIDE_THE_RECIPE = (
    "dataset model.dout quantizer seed repeat cache logger mining.backend trainer.accelerator"
)


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~").replace("/", ".")


def written(value: Any) -> str:
    """Write a value in the grammar of Hydra's overrides, with quotes only where a text needs them."""
    if isinstance(value, list):
        return f"[{','.join(map(written, value))}]"
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{written(own)}" for key, own in value.items()) + "}"
    if not isinstance(value, str):
        return json.dumps(value)
    return value if PLAIN.fullmatch(value) else QuotedString(value, Quote.double).with_quotes()


def is_override(argument: str) -> bool:
    return argument.startswith("~") or ("=" in argument and not argument.startswith("-"))


def is_swept(override: str) -> bool:
    return OverridesParser.create().parse_override(override).is_sweep_override()


def with_overrides(arguments: Sequence[str], added: Sequence[str]) -> list[str]:
    """Add overrides to a command line. Hydra takes them only in one run, which flags must not break."""
    first = next((i for i, argument in enumerate(arguments) if is_override(argument)), 0)
    return [*arguments[:first], *added, *arguments[first:]]


def noting_keys(arguments: Sequence[str]) -> list[str]:
    """Return a command line that tells its jobs which keys it sweeps, and which it fixes."""
    keys: dict[str, list[str]] = {SWEPT: [], FIXED: []}
    for override in filter(is_override, arguments):
        keys[SWEPT if is_swept(override) else FIXED].append(key_of(override))
    noted = [f"++hydra.job.env_set.{name}='{' '.join(own)}'" for name, own in keys.items()]
    return with_overrides(arguments, noted)


def _name(overrides: Sequence[str], longest: int = LONGEST_NAME) -> str:
    text = masked(" ".join(overrides))
    mark = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]
    return text if len(text) <= longest else f"{text[: longest - 10]}... {mark}"


class Invocation(NamedTuple):
    """A job's overrides, and the keys in which it differs from the other jobs of its multirun."""

    overrides: list[str]
    swept: list[str]

    @classmethod
    def of_job(cls) -> Invocation:
        hydra = HydraConfig.get()
        swept, fixed = (hydra.job.env_set.get(name, "").split() for name in (SWEPT, FIXED))
        if hydra.mode == RunMode.MULTIRUN:  # a config may sweep keys too
            listed = OmegaConf.select(hydra, "sweeper.params") or {}  # type: ignore[arg-type]
            keys = (key_of(key) for key, values in listed.items() if is_swept(f"{key}={values}"))
            swept += [key for key in keys if key not in fixed + swept]
        return cls([o for o in typed_overrides() if not is_within(key_of(o), ["sweep"])], swept)

    @property
    def keys(self) -> list[str]:
        return list(map(key_of, self.overrides))

    def wandb_names(self) -> dict[str, str]:
        """Name a run by what sets it apart. A multirun is a group, and so are single runs that differ in their seed.

        Within a multirun, those that differ only in their seed have one job type.
        """
        shown = [o for o in self.overrides if not is_within(key_of(o), NOT_IN_A_NAME)]
        own = [o for o in shown if key_of(o) in self.swept or not self.swept]
        unseeded = [o for o in own if key_of(o) != "seed"]
        names = {"name": _name(own), "group": _name(unseeded)}
        if self.swept:
            shared = [f"{key}=*" for key in self.swept] + [o for o in shown if o not in own]
            names |= {"group": _name(shared), "job_type": _name(unseeded, LONGEST_JOB_TYPE)}
        return {key: name for key, name in names.items() if name}

    def papers_command(self) -> str:
        """Return the command that trains the paper's recipe on the same data, for the same code."""
        kept = [o for o in self.overrides if is_within(key_of(o), BESIDE_THE_RECIPE.split())]
        command = shlex.join(["experiment=paper", *kept])
        return masked(f"{program('catalyst-train', 'train.py')} {command}")
