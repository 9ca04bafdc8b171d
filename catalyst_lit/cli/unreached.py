"""Which settings reach nothing that a plan scores. To vary one would compare a model with itself."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from catalyst_lit.cli.invocation import Invocation
from catalyst_lit.cli.keys import is_within
from catalyst_lit.errors import CatalystError
from catalyst_lit.experiments.plan import Plan
from catalyst_lit.spec import SIGN, TRELLIS

OF_NETWORKS = (
    "model.hidden model.depth model.skip model.standardize model.bfloat16 model._target_ loss mining "
    "optim sign decoder trainer callbacks evaluation.every_n_epochs evaluation.bits"
)
OF_LISTWISE = "loss.temperature loss.positives loss.negatives loss.anchors_per_list"
OF_THE_TEST = (
    "dataset.n_base dataset.n_query dataset.qrels dataset.ground_truth figures metrics repeat.bits "
    "evaluation.quantizers"
)


class Unreached(CatalystError):
    """A setting changes nothing that is scored. It ends a sweep, where other errors end one trial."""


class Unread(NamedTuple):
    keys: str  # with spaces between; each stands for the keys below it too
    reason: str
    causes: str = ""  # the settings, besides the methods, that decide whether they are read
    even_if_fixed: bool = False  # to give one at all is a mistake, also outside a sweep


def _unread(plan: Plan) -> Iterator[Unread]:
    rows = [plan.row(*case) for case in plan.cases() if not plan.why_left_out(*case[:2])]
    specs, recipe = [row.spec for row in rows if row.spec], plan.recipe
    used = {plan.parts(method)["code"] for method in plan.methods} | {spec.code for spec in specs}
    for codec in plan.codecs.keys() - used:
        yield Unread(f"quantizer.codecs.{codec}", f"no method has the code {codec}")
    if not any(spec.cells or spec.recall for spec in specs):
        yield Unread("nprobe", "no method has cells", "cells")
    if all(spec.code != TRELLIS for spec in specs):
        yield Unread("cells recall", "only a trellis has cells, or is fitted for a recall")
    if all(spec.code == SIGN for spec in specs):
        yield Unread("model.dout", "their dimension follows from the data or from quantizer.bits")
    if not (networks := [spec for spec in specs if spec.may_have_network]):
        yield Unread(OF_NETWORKS, "no method trains a network")
        return
    if all(spec.decoder is False for spec in networks):
        yield Unread("decoder", "no method has a decoder, as those with +rerank do")
    if all(spec.code != SIGN for spec in networks):
        yield Unread("sign", "no method is catalyst+sign", even_if_fixed=True)
    for key in ("lambda_koleo", "end_to_end"):
        if all(spec.code == SIGN for spec in networks) and getattr(recipe.sign, key) is not None:
            yield Unread(f"loss.{key}", f"sign.{key} takes its place")
    if all(spec.end_to_end for spec in networks):
        yield Unread("loss.end_to_end", "+e2e takes its place")
    if recipe.loss.rank == "triplet":
        yield Unread(OF_LISTWISE, "the triplet loss does not read it", "loss loss.rank", True)
    if recipe.mining.exact:
        probes = "mining.positive_probes mining.negative_probes"
        yield Unread(probes, "exact mining probes no cells", "mining.exact", True)
    if recipe.optim.steps is not None:
        yield Unread("optim.warmup", "optim.steps takes its place", "optim optim.steps", True)


def is_mistake(plan: Plan, key: str) -> bool:
    """Tell whether a single run of the plan would refuse that key."""
    return any(own.even_if_fixed and is_within(key, own.keys.split()) for own in _unread(plan))


def refuse_unreached(plan: Plan, given: Collection[str], swept: Collection[str]) -> None:
    """Refuse a key among those `given` or `swept` that reaches none of the plan's models.

    It is allowed if its cause is swept too, since other trials then read it.
    """
    for keys, reason, causes, even_if_fixed in _unread(plan):
        if {"methods", "experiment", *causes.split()} & set(swept):
            continue
        for key in given if even_if_fixed else swept:
            if is_within(key, keys.split()):
                raise Unreached(
                    f"{key} reaches no network of {', '.join(plan.methods)}: {reason}. "
                    + ("Give it one value" if key in swept else "Leave it out")
                    + ", or change the methods."
                )


def refuse_unranked(table: Plan, trial: Plan, asked: Invocation) -> None:
    """Refuse a sweep whose trials would not be ranked by what it varies. The winner is tested in `table`."""
    for key in asked.swept:
        if key == "seed":
            raise Unreached(
                "The sweep's config varies seed. Give only repeat.seeds, as a count or a list."
            )
        if is_within(key, OF_THE_TEST.split()):
            raise Unreached(f"{key} does not change a trial's score. Vary it with train.py -m.")
    if table.repeat_bits and table.bits not in table.repeat_bits:
        raise Unreached(f"Trials are ranked at quantizer.bits={table.bits}. Add it to repeat.bits.")
    refuse_unreached(table, asked.keys, asked.swept)
    refuse_unreached(trial, asked.swept, asked.swept)
