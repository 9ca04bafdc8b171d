"""Names that Plan and Experiment had when the lattice was the only quantizer. They still work."""

from __future__ import annotations

from typing import Any

CATALYST_LATTICE = "catalyst+lattice"


class EarlierPlanNames:
    @property
    def needs_lattice(self: Any) -> bool:
        return bool(self.trained_codecs)

    def fixed_lattice(self: Any, bits: int) -> Any:
        return self.set_quantizer(self.main_codec, bits)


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
    def catalysts(self: Any) -> dict[tuple[int, int, bool], Any]:
        return {n[1:4]: m for n, m in self.models.items() if n.codec != "sign" and not n.decoder}

    @property
    def reranking(self: Any) -> dict[tuple[int, int], Any]:
        return {n[1:3]: model for n, model in self.models.items() if n.decoder}

    @property
    def signs(self: Any) -> dict[tuple[int, int], Any]:
        return {n[1:3]: model.trained for n, model in self.models.items() if n.codec == "sign"}

    def lattice(self: Any, bits: int) -> Any:
        return self.fixed_quantizer("lattice", bits)

    def catalyst(self: Any, bits: int, seed: int, end_to_end: bool = False) -> Any:
        method = CATALYST_LATTICE + ("+e2e" if end_to_end else "")
        return self.trained(self.network_of(method, bits, seed))

    def with_decoder(self: Any, bits: int, seed: int) -> Any:
        return self.trained(self.network_of(f"{CATALYST_LATTICE}+rerank", bits, seed))

    def sign(self: Any, bits: int, seed: int) -> Any:
        return self.trained(self.network_of("catalyst+sign", bits, seed)).trained

    def place(self: Any, name: str) -> tuple[Any, Any]:
        storage, loggers = self.place_of(name)
        return storage, lambda record: [logger.log_metrics(record) for logger in loggers]
