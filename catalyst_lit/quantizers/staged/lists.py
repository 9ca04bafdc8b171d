"""Codes of two stages as an index holds them: one run of bytes, the same in memory and in its file.

Each cell has a list of first stages. Its own rows come first, then its *spilled vectors*: rows of other
cells. The rest of each row's code is kept once, apart from the lists (docs/formats.md).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.planes import aligned_zeros

BLOCK, TERM_BYTES, SLACK = 16, 4, 8  # a kernel may read so many bytes beyond a row's rest
NOT_SPILLED = -1


def listing_type(planes: int) -> np.dtype:
    """Return the type of what an index works out for each row, beside its code. A term's lowest byte is a gain."""
    own = [("primary", "<i4"), ("term", "<u4"), ("size", "<f4")]
    return np.dtype([*own, ("secondary", "<i4"), ("spill_term", "<u4"), ("spill", "u1", (planes,))])


class Layout(NamedTuple):
    cells: int  # 1 without any
    planes: int  # a first stage's bytes, without its gain
    code_size: int

    def sizes(self, count: int, spilled: int) -> list[int]:
        """Return the sizes of the starts, the blocks, the spilled vectors' rows, and the rests."""
        starts, blocks = 2 * 8 * (self.cells + 1), -(-(count + spilled) // BLOCK)
        rest = TERM_BYTES + self.code_size - self.planes - 1
        listed = blocks * BLOCK * (self.planes + TERM_BYTES)
        return [starts + -starts % 64, listed, 4 * spilled, count * rest]


class Pieces(NamedTuple):
    spill_starts: np.ndarray  # by cell, then their number
    offsets: np.ndarray  # the same for the rows
    firsts: np.ndarray  # (blocks, planes, BLOCK)
    terms: np.ndarray  # (blocks, BLOCK)
    spilled: np.ndarray  # their rows
    rests: np.ndarray  # by row: its `size`, and its second stage


def _starts(cells: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([[0], np.bincount(cells, minlength=count).cumsum()])


@dataclass(frozen=True)
class StagedLists:
    """The inverted lists of two-stage codes, in one run of bytes. Indexing gives plain codes."""

    data: np.ndarray
    count: int
    layout: Layout

    @classmethod
    def of(cls, codes: np.ndarray, listings: np.ndarray, layout: Layout) -> StagedLists:
        """Lay out codes that are in the order of their cells."""
        count, secondaries, split = len(codes), listings["secondary"], layout.planes + 1
        spilled = np.flatnonzero(secondaries != NOT_SPILLED)
        spilled = spilled[secondaries[spilled].argsort(kind="stable")]
        data = aligned_zeros(sum(layout.sizes(count, len(spilled))) + SLACK)
        starts = [
            _starts(cells, layout.cells) for cells in (secondaries[spilled], listings["primary"])
        ]
        data.reshape(-1)[: 16 * (layout.cells + 1)] = np.array(starts, "<i8").ravel().view(np.uint8)
        own = (lists := cls(data, count, layout)).pieces
        own.spilled[:] = spilled
        own.rests[:, :TERM_BYTES] = listings["size"].copy()[:, None].view(np.uint8)
        own.rests[:, TERM_BYTES:] = codes[:, split:]
        for places, firsts, terms in (
            (
                lists.primary_places(np.arange(count), listings["primary"]),
                codes[:, 1:split],
                listings["term"],
            ),
            (
                lists.spill_places(secondaries[spilled]),
                listings["spill"][spilled],
                listings["spill_term"][spilled],
            ),
        ):
            own.firsts[places // BLOCK, :, places % BLOCK] = firsts
            own.terms[places // BLOCK, places % BLOCK] = terms
        return lists

    @classmethod
    def from_bytes(cls, data: np.ndarray, count: int, layout: Layout) -> StagedLists:
        """View `data` without a copy. It raises ValueError unless that is the lists of so many rows."""
        own = (lists := cls(data, count, layout)).pieces
        rising = all(not s[0] and (np.diff(s) >= 0).all() for s in (own.spill_starts, own.offsets))
        if not rising or own.offsets[-1] != count:
            raise ValueError("its lists do not match its codes")
        return lists

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, int, Layout]]:
        return type(self), (self.data, self.count, self.layout)  # its pieces are views

    @cached_property
    def pieces(self) -> Pieces:
        cells, planes, code_size = self.layout
        starts = self.data[: 16 * (cells + 1)].view("<i8").reshape(2, cells + 1)
        spilled = int(starts[0, -1])
        sizes = self.layout.sizes(self.count, spilled)
        if not 0 <= spilled <= self.count or len(self.data) != sum(sizes) + SLACK:
            raise ValueError("its lists do not match its codes")
        _, listed, rows, rests, _ = np.split(self.data, np.cumsum(sizes))
        blocks = listed.reshape(-1, planes + TERM_BYTES, BLOCK)
        terms = listed.view("<u4").reshape(-1, (planes + TERM_BYTES) * BLOCK // 4)[:, -BLOCK:]
        rests = rests.reshape(self.count, TERM_BYTES + code_size - planes - 1)
        return Pieces(starts[0], starts[1], blocks[:, :planes], terms, rows.view("<u4"), rests)

    def __len__(self) -> int:
        return self.count

    @property
    def shape(self) -> tuple[int, int]:
        return self.count, self.layout.code_size

    def primaries(self, rows: np.ndarray) -> np.ndarray:
        return self.pieces.offsets.searchsorted(rows, "right") - 1

    def primary_places(self, rows: np.ndarray, primaries: np.ndarray) -> np.ndarray:
        """Return where those rows are among the listings of all cells."""
        return rows + self.pieces.spill_starts[primaries]

    def spill_places(self, secondaries: np.ndarray) -> np.ndarray:
        """Return where the spilled vectors are among all listings, given their secondary lists."""
        return np.arange(len(secondaries)) + self.pieces.offsets[secondaries + 1]

    def listed_at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First stages without their gains, and their terms."""
        block, lane = np.divmod(places, BLOCK)
        return self.pieces.firsts[block, :, lane], self.pieces.terms[block, lane]

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        return self.pieces.rests[rows, :TERM_BYTES].copy().view("<f4")[:, 0]

    def _numbers(self, rows: np.ndarray | slice) -> np.ndarray:
        if isinstance(rows, slice):
            return np.arange(*rows.indices(self.count))
        return np.flatnonzero(rows) if rows.dtype == bool else rows

    def __getitem__(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Return the codes of a slice, a mask, or row numbers from 0."""
        rows = self._numbers(chosen)
        firsts, terms = self.listed_at(self.primary_places(rows, self.primaries(rows)))
        gains = terms.astype(np.uint8)[:, None]
        return np.hstack([gains, firsts, self.pieces.rests[rows, TERM_BYTES:]])

    def listings(self, chosen: np.ndarray | slice) -> np.ndarray:
        """Return what `of` took for those rows."""
        rows, own = np.arange(self.count), self.pieces
        listings = np.zeros(self.count, listing_type(self.layout.planes))
        listings["primary"], listings["size"] = self.primaries(rows), self.sizes(rows)
        listings["term"] = self.listed_at(self.primary_places(rows, listings["primary"]))[1]
        secondaries = np.repeat(np.arange(self.layout.cells), np.diff(own.spill_starts))
        listings["secondary"] = NOT_SPILLED
        listings["secondary"][own.spilled] = secondaries
        spilled = self.listed_at(self.spill_places(secondaries))
        listings["spill"][own.spilled], listings["spill_term"][own.spilled] = spilled
        return listings[chosen]
