"""`fit`'s methods and settings, and what can be refused before any row is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from catalyst_lit.errors import CatalystError, check_flags, one_of, real_number, whole_number
from catalyst_lit.experiments.held_out import training_rows
from catalyst_lit.experiments.linear_fit import linear_width
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.head import KMEANS, LSQ
from catalyst_lit.quantizers.trellis.tables import check_bits

AUTO, LINEAR, LATTICE, CATALYZER = "auto", "pca+trellis", "catalyst+lattice", "catalyst+trellis"
RERANK = "+rerank"
METHODS = (LATTICE, LATTICE + RERANK, CATALYZER, CATALYZER + RERANK, LINEAR, LSQ, KMEANS, AUTO)
NETWORK_ONLY = ("lambda_koleo", "epochs", "hidden", "accelerator")
ANCHORS = 700_000  # seen in a default run at width 128: some minutes on two cores
# Training rows for a centre. With fewer than the first, new rows lie far from every centre.
LEAST_ROWS_PER_CELL, ENOUGH_ROWS_PER_CELL = 4, 20


@dataclass(frozen=True)
class NetworkSettings:
    """Those of `fit`'s arguments that shape the networks, checked, with the same defaults."""

    dout: int | None = None
    lambda_koleo: float | None = None
    epochs: int | None = None
    hidden: int = 512
    decoder: bool = True
    refine: bool = True
    accelerator: str = "auto"

    def __post_init__(self) -> None:
        if self.dout is not None:
            whole_number("dout", self.dout, 1, Trellis.max_dim)
        check_flags("decoder", refine=self.refine)
        if self.hidden != NetworkSettings.hidden:
            from catalyst_lit.experiments.recipe import ModelSettings  # it imports torch

            ModelSettings(hidden=self.hidden)
        if self.epochs is not None:
            whole_number("epochs", self.epochs, 1)
        if self.lambda_koleo is not None:
            real_number("lambda_koleo", self.lambda_koleo)

    def given(self) -> list[str]:
        """Those that only a network has, and that are not at their defaults."""
        return [n for n in NETWORK_ONLY if getattr(self, n) != getattr(NetworkSettings, n)]


def default_epochs(rows: int, width: int) -> int:
    """As many as fit a fixed budget; small sets stop before they are learnt by heart."""
    cost = (width + 512) / (128 + 512)
    return max(2, min(12, round(ANCHORS / (rows * cost))))


def check_length(name: str, bits: Any, least: int, kind: type[FixedQuantizer]) -> int:
    """`bits`, if a code of that kind can be so long."""
    if kind.max_bits < whole_number(name, bits, least, Trellis.max_bits):
        raise CatalystError(
            f"{name}={bits} is not possible: give a whole number from {least} to {kind.max_bits}, "
            "or use the method catalyst+trellis or pca+trellis."
        )
    return int(bits)


def default_method(bits: Any, *others: Any) -> str:
    """The lattice, unless it has no such length or some `others` are given, which it cannot take."""
    long = whole_number("bits", bits, 8, Trellis.max_bits) > SphereLattice.max_bits
    return AUTO if long or any(other is not None for other in others) else LATTICE


def takes_cells(method: str) -> bool:
    return method.removesuffix(RERANK) in (AUTO, LINEAR, CATALYZER)


def check_method(method: str, bits: int, din: int, settings: NetworkSettings) -> None:
    kind = SphereLattice if one_of("method", method, METHODS).startswith(LATTICE) else Trellis
    check_length("bits", bits, 8, kind)
    if not method.startswith("catalyst"):
        if method != LINEAR and settings.dout is not None:
            raise CatalystError(f"{method} chooses dout itself. Leave it out, or use {LINEAR}.")
        linear_width(din, bits, settings.dout)
        if method != AUTO and (given := settings.given()):
            raise CatalystError(
                f"{method} trains no network, so it takes no {given[0]}. Leave it out."
            )
    elif settings.dout is not None:
        kind.for_bits(settings.dout, bits)
    elif kind is Trellis:
        check_bits(Trellis.max_dim, bits)
    if method.endswith(RERANK) and not settings.decoder:
        raise CatalystError(f"{method} needs the decoder. Leave out decoder=False, or +rerank.")


def checked_cells(cells: Any, method: str, count: int) -> int:
    if not takes_cells(method):
        raise CatalystError(
            f"{method} cannot code residuals from cells. Use "
            'method="catalyst+trellis", or call partition() after add().'
        )
    rows = training_rows(count)
    if whole_number("cells", cells, 1) > (most := rows // LEAST_ROWS_PER_CELL):
        raise CatalystError(
            f"cells={cells} is too many for {rows} training rows. Use at most {most}, "
            "or train on more rows."
        )
    return int(cells)
