"""Methods that Plan and Experiment had in earlier releases, on top of today's."""

from __future__ import annotations

from typing import Any

from catalyst_lit.building.build import is_linear
from catalyst_lit.building.run import NetworkId
from catalyst_lit.building.width import code_of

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
