"""From a resolved config to the objects that do the work."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers.logger import DummyLogger

from catalyst_lit.cli import targets
from catalyst_lit.cli.datasets import splits_of
from catalyst_lit.cli.environment import concealed
from catalyst_lit.cli.hydra_app import Config
from catalyst_lit.cli.invocation import Invocation
from catalyst_lit.cli.keys import field_names, refuse_unread
from catalyst_lit.cli.unreached import refuse_unreached
from catalyst_lit.console import masked, note
from catalyst_lit.errors import CatalystError, check_type
from catalyst_lit.evaluation.metrics import Metric
from catalyst_lit.evaluation.tables import BY_LABELS, FACTS, MEASURES, TIMES
from catalyst_lit.experiments.experiment import Experiment
from catalyst_lit.experiments.figures import check_figures
from catalyst_lit.experiments.plan import Plan, fixed_class
from catalyst_lit.experiments.recipes import PAPER, nearest_recipe
from catalyst_lit.files import cache_folder
from catalyst_lit.quantizers.base import QuantizerFactory, is_learned
from catalyst_lit.spec import CATALYST, LATTICE, parts_of
from catalyst_lit.training.job import check_callback
from catalyst_lit.training.loggers import import_wandb, is_wandb, opened_loggers
from catalyst_lit.training.process_state import contained
from catalyst_lit.training.ranks import probe_trainer
from catalyst_lit.training.recipe import (
    DecoderSettings,
    EvaluationSettings,
    ModelSettings,
    Recipe,
    SignSettings,
)
from catalyst_lit.training.run import Run
from catalyst_lit.training.settings import Factory, LossSettings, MiningSettings, OptimSettings

QUANTIZER_KEYS = ("bits", "r2", "codecs")
# The keys of a group that we read ourselves when its `_target_` names a user's class.
STILL_OURS = {
    "model": ("dout", "standardize", "bfloat16"),  # the decoder follows the last
    "loss": ("lambda_koleo", "end_to_end"),
    "optim": ("batch_size", "warmup", "steps"),
}


def _group(name: str, config: Config) -> Config:
    if not isinstance(node := config.get(name), dict):
        raise CatalystError(
            f"{name}={node!r} is not possible: it holds settings; --help lists them."
        )
    return node


def _settings(name: str, kind: Any, config: Config) -> Any:
    refuse_unread(name, _group(name, config), field_names(kind), config)
    return kind(**config[name])


def _replaceable(
    name: str, kind: Any, config: Config, *arguments: Any, **named: Any
) -> tuple[Any, Factory | None]:
    """Return a group's settings and, if it has a `_target_`, the user's part that it names.

    That part gets the keys that the user has added, and those of ours that it takes.
    """
    node = _group(name, config)
    if "_target_" not in node:
        return _settings(name, kind, config), None
    takes, takes_any = targets.arguments_of(targets.target_of(name, node))
    defaults, ours = dataclasses.asdict(kind()), STILL_OURS[name]
    passed = {}
    for key, value in node.items():
        if key in named:
            continue
        inherited = key in defaults and key not in takes
        unchanged = inherited and value == defaults[key]
        for_decoder = (name, key) == ("model", "hidden") and not takes_any
        if not (inherited and (unchanged or key in ours or for_decoder)):
            passed[key] = value
    settings = kind(**{key: node[key] for key in ours if key in node})
    return settings, targets.factory(name, passed, config, *arguments, **named)


def _with_factories(name: str, value: Any, config: Config) -> Any:
    if isinstance(value, list):
        return [_with_factories(f"{name}.{n}", item, config) for n, item in enumerate(value)]
    is_node = isinstance(value, dict) and "_target_" in value
    return targets.factory(name, value, config) if is_node else value


def _listed(name: str, value: Any) -> dict[str, Any]:
    """Return a node, a list of nodes or nodes by name, as nodes by their full names."""
    if not value:
        return {}
    if isinstance(value, list):
        value = dict(enumerate(value))
    if not isinstance(value, dict) or "_target_" in value:
        return {name: value}
    return {f"{name}.{key}": node for key, node in value.items() if node is not None}


def _trainer(config: Config) -> dict[str, Any]:
    node = _group("trainer", config)
    refuse_unread("trainer", node, targets.arguments_of(pl.Trainer)[0], config)
    arguments = {
        key: _with_factories(f"trainer.{key}", value, config)
        for key, value in node.items()
        if key not in ("logger", "callbacks") and (key, value) != ("enable_checkpointing", None)
    }
    nodes = _listed("callbacks", config.get("callbacks"))
    nodes |= _listed("trainer.callbacks", node.get("callbacks"))
    callbacks = [targets.factory(name, each, config) for name, each in nodes.items()]
    for name, each in nodes.items():
        if isinstance(kind := targets.target_of(name, each), type):
            check_callback(kind)
    return arguments | ({"callbacks": callbacks} if callbacks else {})


def recipe_of(config: Config) -> Recipe:
    model, network = _replaceable("model", ModelSettings, config, din=1, dout=1)
    of_loss = dict(_group("loss", config))
    if regularizer := of_loss.pop("regularizer", None):
        regularizer = targets.factory("loss.regularizer", regularizer, config)
    loss, rank_loss = _replaceable("loss", LossSettings, config | {"loss": of_loss})
    optim, optimizer = _replaceable("optim", OptimSettings, config, [])
    return Recipe(
        model,
        loss,
        _settings("mining", MiningSettings, config),
        optim,
        _settings("evaluation", EvaluationSettings, config),
        _settings("decoder", DecoderSettings, config),
        _settings("sign", SignSettings, config),
        _trainer(config),
        network,
        rank_loss,
        optimizer,
        regularizer=regularizer or None,
    )


def _codec(name: str, node: Any, config: Config) -> functools.partial[Any]:
    """Return the maker of a codec. A FixedQuantizer's class without settings stands for its `for_bits`."""
    targets.check_keys(name, node, config)
    codec = targets.bound(name, node)
    if (fixed := fixed_class(codec)) and not hasattr(fixed, "kind"):
        raise CatalystError(f'{fixed.__name__} has no kind. Add a line such as kind = "mine".')
    if fixed is not None and fixed is codec.func and not codec.keywords:
        return functools.partial(fixed.for_bits)
    return codec


def _own_codec(config: Config) -> dict[str, functools.partial[Any]]:
    """Return the codec that `quantizer._target_` names, under its kind."""
    node = {k: v for k, v in config["quantizer"].items() if k not in QUANTIZER_KEYS}
    if "_target_" not in node:
        refuse_unread("quantizer", node, QUANTIZER_KEYS, config)
        return {}
    if not (fixed := fixed_class(codec := _codec("quantizer", node, config))):
        raise CatalystError(
            "quantizer._target_ must name a subclass of catalyst_lit.FixedQuantizer."
        )
    return {fixed.kind: codec}


def _metrics(config: Config) -> dict[str, Metric]:
    """Return the config's metrics by name. Each is a function, or a class whose objects can be called."""
    metrics = {}
    for name, node in _group("metrics", config).items():
        if node is None:
            continue
        if name in [*MEASURES, *BY_LABELS, *TIMES, *FACTS.split(), "seeds"]:
            raise CatalystError(
                f"Every result has its own {name}. Give metrics.{name} another name."
            )
        key = f"metrics.{name}"
        if isinstance(targets.target_of(key, node), type):
            metrics[name] = targets.factory(key, node, config)()
        else:
            targets.factory(key, node, config, "results")  # it checks the arguments
            metrics[name] = targets.bound(key, node)
        check_type(key, metrics[name], Callable, "Give it a __call__ that takes SearchResults.")
    return metrics


def plan_of(config: Config) -> Plan:
    quantizer, repeat, methods = _group("quantizer", config), config["repeat"], config["methods"]
    refuse_unread("repeat", _group("repeat", config), ("bits", "seeds"), config)
    check_figures(config["figures"])
    _logger_nodes(config)
    codecs: dict[str, QuantizerFactory] = {
        name: _codec(f"quantizer.codecs.{name}", node, config)
        for name, node in quantizer["codecs"].items()
    }
    own = _own_codec(config)
    default = next(iter(own), LATTICE)
    if isinstance(methods, list) and all(
        (parts_of(m) or {}).get("code") != default for m in methods
    ):
        # A learned quantizer needs a catalyzer, so pca+lattice then stays as it is.
        before = CATALYST if own and is_learned(fixed_class(own[default])) else ""
        methods = [str(m).replace(f"{before}+{LATTICE}", f"{before}+{default}") for m in methods]
    return Plan(
        recipe_of(config),
        methods,
        {**codecs, **own},
        quantizer["bits"],
        quantizer["r2"],
        config["seed"],
        repeat["bits"],
        repeat["seeds"],
        default,
        config.get("cells"),
        config.get("recall"),
        config["nprobe"],
        _metrics(config),
    )


def experiment_of(config: Config, run: Run, asked: Invocation | None = None) -> Experiment:
    """Check the settings, and then read and check the data. Nothing is trained yet."""
    plan = plan_of(config)
    if asked:
        refuse_unreached(plan, asked.keys, asked.swept)
    with contained({}):
        probe_trainer(plan.recipe.for_rows(1, 1).trainer, run.cluster)
    splits = splits_of(config)
    splits = dataclasses.replace(splits, name=masked(str(splits.name)))  # it may come from a path
    return Experiment(plan, splits, run, cache_folder(config["cache"]))


def _logger_nodes(config: Config) -> dict[str, Config]:
    """Return the checked config nodes of the loggers.

    As in Lightning, `trainer.logger` may name others, or be false for none.
    """
    chosen = _group("trainer", config).get("logger")
    name = "logger" if chosen in (None, True) else "trainer.logger"
    nodes = _listed(name, config.get("logger") if name == "logger" else chosen)
    for name, node in nodes.items():
        to_wandb = is_wandb(targets.target_of(name, node))
        further = [*targets.arguments_of(import_wandb().init)[0], "timeout"] if to_wandb else None
        targets.check_keys(name, node, config, further)
    return nodes


def loggers_of(config: Config) -> list[functools.partial[Any]]:
    """Return each logger's class with its settings. A trial run of the code has none."""
    nodes = {} if config["trainer"].get("fast_dev_run") else _logger_nodes(config)
    return [targets.bound(name, node) for name, node in nodes.items()]


def _named_recipe(experiment: Experiment, asked: Invocation) -> Config:
    """Return the recipe's name, what the run has changed in it and, unless it is the paper's, the command for that."""
    name, changes = nearest_recipe(experiment.plan.recipe)
    changes += ["dataset.train_pairs"] if experiment.splits.pairs else []
    recipe = {"name": name, "changes": list(map(masked, changes))}
    return recipe | ({"papers_command": asked.papers_command()} if changes or name != PAPER else {})


@contextlib.contextmanager
def logging_to(
    experiment: Experiment, config: Config, folder: Path, run_id: str, asked: Invocation
) -> Iterator[Config]:
    """Give `experiment` the config's loggers inside the block. It yields the config as they show it."""
    experiment.data  # noqa: B018  its checks come before a logger starts
    if dout := experiment.main_dout():
        config = config | {"model": config["model"] | {"dout": dout}}  # not null, for dashboards
    if len(weights := {own.recipe.loss.lambda_koleo for own in experiment.catalyzers()}) == 1:
        config = config | {"loss": config["loss"] | {"lambda_koleo": weights.pop()}}
    if not (makers := loggers_of(config)):
        note("This run has no logger.")
    shown = concealed(config)
    specs = (experiment.plan.row(*case).spec for case in experiment.with_models())
    if any(spec and spec.may_have_network for spec in specs):
        shown["recipe"] = _named_recipe(experiment, asked)
    if not experiment.run.writes:  # Lightning expects as many loggers on every rank
        experiment.run.loggers = [DummyLogger() for _ in makers]
        yield shown
        return
    names = asked.wandb_names()
    with opened_loggers(makers, folder, run_id, shown, names) as experiment.run.loggers:
        yield shown
