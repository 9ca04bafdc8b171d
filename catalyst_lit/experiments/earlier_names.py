"""Methods that Plan and Experiment had in earlier releases, on top of today's."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from catalyst_lit.building.build import is_linear
from catalyst_lit.building.catalyzer import catalyzer_job, catalyzer_result
from catalyst_lit.building.decoder import decoder_job, decoder_result, needs_draft
from catalyst_lit.building.networks import recipe_for
from catalyst_lit.building.run import NetworkId, TrainedModel
from catalyst_lit.building.width import code_of
from catalyst_lit.quantizers.base import FixedQuantizer, kinds
from catalyst_lit.search.model import Model
from catalyst_lit.spec import CATALYST
from catalyst_lit.training.train import train

CATALYST_LATTICE = "catalyst+lattice"


class EarlierPlanNames:
    @property
    def trained_codecs(self: Any) -> list[str]:
        fronts = [
            p for m in self.methods if "transform" in (p := self.parts(m)) and not self.is_linear(m)
        ]
        return [
            c for c in dict.fromkeys(self.network_codec(p["code"]) for p in fronts) if c != "sign"
        ]

    @property
    def needs_lattice(self: Any) -> bool:
        return bool(self.trained_codecs)

    def fixed_lattice(self: Any, bits: int) -> Any:
        return self.set_quantizer(self.main_codec, bits)

    def max_dim(self: Any, codec: str) -> int:
        return kinds().get(self._kind(codec), FixedQuantizer).max_dim

    def is_linear(self: Any, method: str) -> bool:
        spec, recipe, peer = self.row(method, self.lengths[0])
        return not peer and is_linear(spec, recipe)


class EarlierExperimentNames:
    loggers: Any

    @property
    def tracker(self: Any) -> Any:
        return next(iter(self.loggers), None)

    @tracker.setter
    def tracker(self: Any, tracker: Any) -> None:
        self.loggers = [tracker]

    @property
    def bench(self: Any) -> Any:
        return self.data

    @property
    def models(self: Any) -> dict[NetworkId, Any]:
        return self.run.models

    @property
    def catalysts(self: Any) -> dict[tuple[int, int, bool], Any]:
        return {n[1:4]: m for n, m in self.models.items() if n.codec != "sign" and not n.decoder}

    @property
    def reranking(self: Any) -> dict[tuple[int, int], Any]:
        return {n[1:3]: model for n, model in self.models.items() if n.decoder}

    @property
    def signs(self: Any) -> dict[tuple[int, int], Any]:
        return {n[1:3]: model.trained for n, model in self.models.items() if n.codec == "sign"}

    def fixed_quantizer(self: Any, codec: str, bits: int) -> Any:
        spec, recipe, _ = self.plan.row(f"catalyst+{codec}", bits)
        return code_of(spec, self.data, recipe, self.run)

    def lattice(self: Any, bits: int) -> Any:
        return self.fixed_quantizer("lattice", bits)

    def linear(self: Any, bits: int) -> Any:
        return self.built("pca+trellis", bits, self.plan.seed)

    def catalyst(self: Any, bits: int, seed: int, end_to_end: bool = False) -> Any:
        return self.built(CATALYST_LATTICE + "+e2e" * end_to_end, bits, seed)

    def with_decoder(self: Any, bits: int, seed: int) -> Any:
        return self.built(f"{CATALYST_LATTICE}+rerank", bits, seed)

    def sign(self: Any, bits: int, seed: int) -> Any:
        return self.built("catalyst+sign", bits, seed).trained

    def place_of(self: Any, name: str) -> Any:
        return self.run.place_of(name)

    def place(self: Any, name: str) -> tuple[Any, Any]:
        storage, loggers = self.place_of(name)
        return storage, lambda record: [logger.log_metrics(record) for logger in loggers]

    def network_of(self: Any, method: str, bits: int, seed: int) -> NetworkId:
        spec, recipe, _ = self.plan.row(method, bits, seed)
        codec = self.plan.network_codec(self.plan.parts(method)["code"])
        through = recipe_for(spec, recipe, bits).loss.end_to_end
        return NetworkId(codec, bits, seed, through, bool(spec.decoder))

    def networks(self: Any) -> list[NetworkId]:
        cases = [c for c in self.with_models() if self.plan.row(*c).spec.transform == CATALYST]
        return list(dict.fromkeys(n for c in cases for n in self.leading_to(self.network_of(*c))))

    def leading_to(self: Any, network: NetworkId) -> list[NetworkId]:
        kind = kinds()[self.plan._kind(network.codec)]
        draft = network.decoder and needs_draft(kind, self.plan.recipe)
        first = network._replace(decoder=False, draft=False)
        return list(dict.fromkeys([first, *[network._replace(draft=True)] * draft, network]))

    def recipe_for(self: Any, network: NetworkId) -> Any:
        spec, recipe, _ = self.plan.row(f"catalyst+{network.codec}", network.bits, network.seed)
        recipe = replace(recipe, loss=replace(recipe.loss, end_to_end=network.end_to_end))
        width = self.fixed_quantizer(network.codec, network.bits).dim
        return recipe_for(spec, recipe.for_rows(*self.data.rows.shape), width)

    def job(self: Any, network: NetworkId) -> Any:
        given, seed = (self.data, self.recipe_for(network)), network.seed
        if network.decoder:
            model = self.trained(self.leading_to(network)[-2]).model
            job = decoder_job(*given, model, seed, self.place_of(network.name)[0], network.draft)
        else:
            code = self.fixed_quantizer(network.codec, network.bits)
            job = catalyzer_job(*given, code, seed, self.place_of(network.name)[0])
        return replace(job, loggers=self.place_of(network.name)[1])

    def keep(self: Any, network: NetworkId, states: Any) -> None:
        given = self.data, self.recipe_for(network)
        if network.decoder:
            before = self.trained(self.leading_to(network)[-2])
            model, decoder = decoder_result(*given, before.model, states, network.draft)
            self.models[network] = before._replace(model=model).after(decoder.seconds)
        else:
            code = self.fixed_quantizer(network.codec, network.bits)
            trained = catalyzer_result(*given, code, states)
            model = Model(trained.network, code, self.data.space)
            self.models[network] = TrainedModel(model, trained)

    def trained(self: Any, network: NetworkId) -> TrainedModel:
        if network not in self.models:
            self.keep(network, train(self.job(network)))
        return self.models[network]
