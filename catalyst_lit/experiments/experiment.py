"""A plan on a data set: which networks its methods need, and each method's score."""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pytorch_lightning.loggers import Logger

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import (
    PCA,
    Reranked,
    Result,
    Transform,
    WholeModel,
    identity,
    score,
)
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.experiments.catalyzer_job import TrainingResult, catalyzer_job, catalyzer_result
from catalyst_lit.experiments.decoder_job import decoder_job, decoder_result, needs_draft
from catalyst_lit.experiments.earlier_names import EarlierExperimentNames
from catalyst_lit.experiments.linear_fit import fit_linear
from catalyst_lit.experiments.plan import (
    DEFAULT_CODEC,
    END_TO_END,
    RERANK,
    SIGN_CODEC,
    Plan,
    fixed_class,
    parse_method,
    variant_of,
)
from catalyst_lit.experiments.recipe import Recipe
from catalyst_lit.experiments.storage import Storage
from catalyst_lit.experiments.width import choose_dout, choose_trellis
from catalyst_lit.model.freezing import Unfrozen
from catalyst_lit.model.space import Space
from catalyst_lit.neighbours.devices import device_for
from catalyst_lit.quantizers.base import FixedQuantizer, NotApplicable, Quantizer
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, FaissCodec
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.search.model import Model
from catalyst_lit.training.job import Job, States
from catalyst_lit.training.loggers import Prefixed
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import as_floats, sample
from catalyst_lit.vectors.splits import Splits

QUANTIZER_ROWS = 100_000  # to train a quantizer that learns, unless it has its own `train_rows`


class NetworkId(NamedTuple):
    """One network of a run: a catalyzer for `codec` or, with `decoder`, that catalyzer's decoder."""

    codec: str
    bits: int
    seed: int
    end_to_end: bool
    decoder: bool = False
    draft: bool = False  # of the decoder

    @property
    def name(self) -> str:
        """Of its checkpoint's folder, and in front of its logged figures."""
        role = "decoder" if self.decoder else END_TO_END if self.end_to_end else ""
        role += "-draft" * self.draft
        if self.codec == SIGN_CODEC or not role:
            role = self.codec
        elif self.codec != DEFAULT_CODEC:
            role = f"{self.codec}-{role}"
        return f"{role}{self.bits}-seed{self.seed}"


class TrainedModel(NamedTuple):
    model: Model
    trained: TrainingResult  # of its catalyzer; the seconds include the decoder's


@dataclass
class Experiment(EarlierExperimentNames):
    """A plan on a data set. Each network is trained once, at the latest when a method needs it."""

    plan: Plan
    splits: Splits
    checkpoints: Storage
    cache: Path | None = None
    loggers: Sequence[Logger] = ()
    models: dict[NetworkId, TrainedModel] = field(default_factory=dict, init=False)
    _fixed: dict[tuple[str, int], FixedQuantizer] = field(default_factory=dict, init=False)
    _linear: dict[int, TrainedModel] = field(default_factory=dict, init=False)
    _left_out: dict[tuple[str, int], str | None] = field(default_factory=dict, init=False)
    _first_name: str | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        rows, plan = len(self.splits.train), self.plan
        plan.recipe.mining.check_rows(rows, self.splits.name)
        for method in plan.methods:
            for bits in plan.lengths:
                self._left_out[method, bits] = plan.why_left_out(method, bits, self.splits.dim)
            codec = parse_method(method)[1]
            if not fixed_class(plan.codecs[codec]):
                try:
                    quantizer = self.quantizer(codec, self.splits.dim, plan.lengths[0], plan.seed)
                except NotApplicable:
                    continue
                if isinstance(quantizer, FaissCodec) and rows < CENTROIDS:
                    raise CatalystError(
                        f"{self.splits.name} leaves {rows} training rows, and {method} needs "
                        f"{CENTROIDS}. Give more rows, or set 'methods=[catalyst+lattice]'."
                    )

    @functools.cached_property
    def data(self) -> TrainingData:
        splits, recipe = self.splits, self.plan.recipe
        queries = splits.val_query[: recipe.evaluation.max_queries]
        validation = self._with_truth("validation", splits.val_base, queries)
        rows = as_floats(splits.train, splits.name)
        return TrainingData(rows, validation, self.cache, space=Space(splits.metric))

    @functools.cached_property
    def test(self) -> RetrievalSet:
        return self._with_truth("test", self.splits.base, self.splits.query)

    def _with_truth(self, split: str, base: np.ndarray, queries: np.ndarray) -> RetrievalSet:
        recipe = self.plan.recipe
        device = device_for(recipe.trainer.get("accelerator", "auto"))
        with progress(f"Finding the true neighbours of the {split} queries"):
            return RetrievalSet.of(base, queries, self.cache, recipe.mining.backend, device)

    def quantizer(self, codec: str, dim: int, bits: int, seed: int) -> Quantizer:
        return self.plan.build(codec, dim, bits, seed)

    def fixed_quantizer(self, codec: str, bits: int) -> FixedQuantizer:
        """At the width that the plan sets, or else at the one that suits the data."""
        if (codec, bits) not in self._fixed:
            self._fixed[codec, bits] = self._choose_quantizer(codec, bits)
        return self._fixed[codec, bits]

    def _choose_quantizer(self, codec: str, bits: int) -> FixedQuantizer:
        plan, make = self.plan, functools.partial(self.plan.build, codec)
        if codec == SIGN_CODEC:
            return make(bits, bits)  # one bit a coordinate, so as wide as the code is long
        if getattr(plan.codecs[codec], "func", plan.codecs[codec]) == Trellis.for_bits:
            return choose_trellis(self.data, bits, plan.recipe.model.dout)
        return plan.set_quantizer(codec, bits) or make(choose_dout(self.data, bits, make), bits)

    def linear(self, bits: int) -> TrainedModel:
        """The model of pca+trellis."""
        if bits not in self._linear:
            data, start = self.data, time.perf_counter()
            model = fit_linear(
                data.rows, data.validation, data.space, bits, self.plan.recipe.model.dout
            )
            trained = TrainingResult(model.catalyzer, [], time.perf_counter() - start)
            self._linear[bits] = TrainedModel(model, trained)
        return self._linear[bits]

    def main_dout(self) -> int | None:
        """The width of the model that the run keeps, if it has one length."""
        plan = self.plan
        if len(plan.lengths) > 1:
            return None
        if plan.is_linear(plan.main_method):
            return self.linear(plan.lengths[0]).model.quantizer.dim
        if plan.main_codec in plan.trained_codecs:
            return self.fixed_quantizer(plan.main_codec, plan.lengths[0]).dim
        return None

    def cases(self) -> list[tuple[str, int, int]]:
        """(method, bits, seed). Only methods that use a seed are repeated over seeds."""
        plan = self.plan

        def seeds(method: str) -> range:
            transform, codec = parse_method(method)
            seeded = transform == "catalyst" or plan.takes(codec, "seed")
            return range(plan.seed, plan.seed + (plan.repeat_seeds if seeded else 1))

        return [
            (m, bits, seed)
            for bits in plan.lengths
            for m in dict.fromkeys(plan.methods)
            for seed in seeds(m)
        ]

    def network_of(self, method: str, bits: int, seed: int) -> NetworkId:
        """The last network of a catalyst+ method. A decoder goes on the end-to-end catalyzer, if
        the run has one."""
        plan, variant = self.plan, variant_of(method)
        codec, recipe = plan.network_codec(parse_method(method)[1]), plan.recipe
        if codec == SIGN_CODEC:  # the paper's loss ignores the sign
            through = recipe.loss.rank == "listwise"
        else:
            asked = variant != "" and f"catalyst+{codec}+{END_TO_END}" in plan.methods
            through = recipe.loss.end_to_end or variant == END_TO_END or asked
        return NetworkId(codec, bits, seed, through, variant == RERANK)

    def networks(self) -> list[NetworkId]:
        """All that the methods need, in the order of training: the main quantizer's come first."""
        cases = [case for case in self.cases() if parse_method(case[0])[0] == "catalyst"]
        cases = [case for case in cases if not self._left_out[case[:2]]]
        cases.sort(key=lambda case: parse_method(case[0])[1] != self.plan.main_codec)
        last = [self.network_of(*case) for case in cases]
        return list(dict.fromkeys(n for each in last for n in self.leading_to(each)))

    def leading_to(self, network: NetworkId) -> list[NetworkId]:
        """Each of these networks is trained on the model of the one before; the last is `network`."""
        kind = fixed_class(self.plan.codecs[network.codec]) or FixedQuantizer
        steps = [network._replace(decoder=False, draft=False)]
        if network.decoder and needs_draft(kind, self.plan.recipe):
            steps.append(network._replace(draft=True))
        return list(dict.fromkeys([*steps, network]))

    def place_of(self, name: str) -> tuple[Storage, Sequence[Logger]]:
        """The run's first network has checkpoints/ and the plain metric names; others go below."""
        self._first_name = self._first_name or name
        if name == self._first_name:
            return self.checkpoints, self.loggers
        folder, shared = self.checkpoints
        loggers = [Prefixed(logger, f"{name}/") for logger in self.loggers]
        return Storage(folder if shared else folder / name, shared), loggers

    def recipe_for(self, network: NetworkId) -> Recipe:
        recipe, all_networks = self.plan.recipe, self.networks()
        recipe = replace(recipe, loss=replace(recipe.loss, end_to_end=network.end_to_end))
        if network.codec == SIGN_CODEC:
            loss = replace(recipe.loss, lambda_koleo=recipe.sign.lambda_koleo)
            trainer = recipe.trainer_for(recipe.sign.epochs_ratio)
            recipe = replace(recipe, loss=loss, trainer=trainer)
        watched = not all_networks or network.codec == all_networks[0].codec
        return recipe if watched else recipe.without_callbacks()

    def job(self, network: NetworkId) -> Job:
        data, recipe, seed = self.data, self.recipe_for(network), network.seed
        if network.decoder:
            model = self.trained(self.leading_to(network)[-2]).model
            storage, loggers = self.place_of(network.name)
            job = decoder_job(data, recipe, model, seed, storage, network.draft)
            return replace(job, loggers=loggers)
        quantizer = self.fixed_quantizer(network.codec, network.bits)
        storage, loggers = self.place_of(network.name)
        return replace(catalyzer_job(data, recipe, quantizer, seed, storage), loggers=loggers)

    def keep(self, network: NetworkId, states: States) -> None:
        """Take what training the network's job gave."""
        recipe = self.recipe_for(network)
        if network.decoder:
            model, trained = self.trained(self.leading_to(network)[-2])
            model, decoder = decoder_result(self.data, recipe, model, states, network.draft)
            trained = trained._replace(seconds=trained.seconds + decoder.seconds)
        else:
            quantizer = self.fixed_quantizer(network.codec, network.bits)
            trained = catalyzer_result(self.data, recipe, quantizer, states)
            model = Model(trained.network, quantizer)
        self.models[network] = TrainedModel(model, trained)

    def trained(self, network: NetworkId) -> TrainedModel:
        if network not in self.models:
            self.keep(network, train(self.job(network)))
        return self.models[network]

    def kept(self) -> TrainedModel | None:
        """The model that the run stores: the main quantizer's first, with a decoder if any has."""
        if self.plan.is_linear(self.plan.main_method):
            return self.linear(self.plan.lengths[0])
        main = [
            network
            for network in self.models
            if network.codec == self.plan.main_codec and not network.draft
        ]
        return self.models[max(main, key=lambda network: network.decoder)] if main else None

    def prepare(self, method: str, bits: int, seed: int) -> tuple[Transform, int, float]:
        """The method's transform, the width of its output, and the seconds that training it took."""
        transform, codec = parse_method(method)
        if transform == "catalyst":
            model, trained = self.trained(self.network_of(method, bits, seed))
            if variant_of(method) == RERANK:
                return identity, self.splits.dim, trained.seconds
            return model.embed, model.quantizer.dim, trained.seconds
        if self.plan.is_linear(method):
            return identity, self.splits.dim, self.linear(bits).trained.seconds
        if transform == "pca":
            width = self.fixed_quantizer(self.plan.network_codec(codec), bits).dim
            rows, start = self.data.rows, time.perf_counter()
            return PCA.train(rows, width), width, time.perf_counter() - start
        return identity, self.splits.dim, 0.0

    def score(self, method: str, bits: int, seed: int, task: RetrievalSet) -> Result | None:
        """None where the method does not exist at this length."""
        if why := self._left_out.get((method, bits)):
            note(f"Left out {method}: {why}")
            return None
        transform, width, seconds = self.prepare(method, bits, seed)
        front, codec = parse_method(method)
        fixed, model = fixed_class(self.plan.codecs[codec]), None
        quantizer: Quantizer
        if fixed and front == "catalyst":
            model = self.trained(self.network_of(method, bits, seed)).model
            quantizer = Reranked(model) if variant_of(method) == RERANK else model.quantizer
        elif self.plan.is_linear(method):
            quantizer = WholeModel(model := self.linear(bits).model)
        else:
            try:
                quantizer = self.quantizer(codec, width, bits, seed)
            except NotApplicable as reason:
                note(f"Left out: {reason}")
                return None
        rows = sample(self.data.rows, getattr(quantizer, "train_rows", QUANTIZER_ROWS))
        result = score(method, transform, quantizer, rows, task, seconds)
        if fixed and not self.plan.r2:  # its row stands with the others of the length asked for
            result["bits"] = bits
        if model and not isinstance(model.catalyzer, Unfrozen):
            result["model_bytes"] = len(model.to_bytes())
        elif isinstance(quantizer, FaissCodec) and transform is identity:
            result["model_bytes"] = quantizer.model_bytes()
        return result | {"seed": seed}
