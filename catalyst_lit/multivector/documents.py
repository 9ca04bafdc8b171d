"""An Index whose rows are documents. It has their ids, segments and updates, and their file."""

from __future__ import annotations

import bz2
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.files import PathLike, check_version, damaged
from catalyst_lit.quantizers.planes import BLOCK, Planes, aligned_zeros
from catalyst_lit.quantizers.trellis.mixture import Mixture
from catalyst_lit.search.adding import with_rows
from catalyst_lit.search.drift import FIT_AGAIN
from catalyst_lit.search.ids import Ids
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.contents import MULTI_VECTOR, check_labels, describe, described
from catalyst_lit.search.io.index_file import open_index_file, signature_of, write_index_file
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import NO_ROWS
from catalyst_lit.search.snapshot import Segment, Snapshot
from catalyst_lit.search.store import Batch, Store, as_stored
from catalyst_lit.spec import TOKENS_WITH_CODE, refusal

FORMAT_VERSION = 1
TOKENS_AT_ONCE, MOST_PASSES = 1 << 18, 32  # a list is made in one of so many passes over the tokens


def is_multi_vector(path: PathLike) -> bool:
    return bool(signature_of(path)) and MULTI_VECTOR in open_index_file(path, False, True)[0]


def inverted_lists(cells: np.ndarray, starts: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the documents that have a token in each of `count` cells, and where each list starts.

    A list holds the gaps between its documents' numbers, in LEB128.
    """
    lists, sizes = [], np.zeros(count, np.int64)
    passes = min(MOST_PASSES, count, 1 + len(cells) // TOKENS_AT_ONCE)
    for part in np.array_split(np.arange(count, dtype=cells.dtype), passes):
        places = np.flatnonzero((cells >= part[0]) & (cells <= part[-1]))
        pairs = cells[places].astype(np.int64) << 32 | starts.searchsorted(places, "right") - 1
        own, documents = np.divmod(np.unique(pairs), 1 << 32)
        gaps = np.where(np.diff(own, prepend=-1), documents, np.diff(documents, prepend=0))
        digits = gaps.astype(np.uint32)[:, None] >> np.arange(0, 32, 7, dtype=np.uint32)
        used = (digits > 0) | (np.arange(digits.shape[1]) == 0)
        lists.append(np.where(digits > 127, digits | 128, digits)[used].astype(np.uint8))
        sizes += np.bincount(own.repeat(used.sum(axis=1)), minlength=count)
    return np.concatenate(lists), np.append(0, sizes.cumsum())


@dataclass(frozen=True)
class NewDocuments:
    """The codes of some documents' tokens, in consecutive parts."""

    parts: Iterable[np.ndarray]
    lengths: np.ndarray

    def __len__(self) -> int:
        return len(self.lengths)


@dataclass(frozen=True)
class Documents:
    """The codes of some documents' tokens, in their order, with the inverted lists that lead to them."""

    tokens: Planes
    starts: np.ndarray  # document d is tokens starts[d]:starts[d + 1]
    lists: np.ndarray
    list_starts: np.ndarray

    @classmethod
    def of(cls, joined: list[NewDocuments], code: Any) -> Documents:
        """Join documents, one part of their codes at a time."""
        starts = np.concatenate([[0], *(own.lengths for own in joined)]).cumsum(dtype=np.int64)
        count, done = int(starts[-1]), 0
        data = aligned_zeros((count + -count % BLOCK) * code.code_size)
        tokens, cells = Planes.from_bytes(data, count, code.code_size), np.empty(count, np.uint16)
        for part in (part for own in joined for part in own.parts):
            rows = np.arange(done, done := done + len(part))
            tokens.blocks[rows // BLOCK, :, rows % BLOCK], cells[rows] = part, code.read(part)[1]
        return cls(tokens, starts, *inverted_lists(cells, starts, len(code.means)))

    def __len__(self) -> int:
        return len(self.starts) - 1

    def codes(self, row: int) -> np.ndarray:
        return self.tokens[slice(*self.starts[row : row + 2])]

    def only(self, wanted: np.ndarray) -> NewDocuments:
        """Return the documents of a mask. Their codes are copied only as they are read."""

        def part(first: int) -> np.ndarray:
            codes = self.tokens[first : first + TOKENS_AT_ONCE]
            return codes[
                wanted[self.starts.searchsorted(first + np.arange(len(codes)), "right") - 1]
            ]

        firsts = range(0, len(self.tokens), TOKENS_AT_ONCE)
        return NewDocuments(map(part, firsts), np.diff(self.starts)[wanted])


@dataclass(frozen=True, eq=False)
class DocumentSnapshot(Snapshot):
    """A Snapshot whose stores have Documents for codes, and whose batches have NewDocuments."""

    def _joined(self, segments: list[Segment], new: Batch | None = None) -> Store:
        old: Any = [(own.store, own.has(np.arange(len(own.store)))) for own in segments]
        joined = [store.codes.only(left) for store, left in old]
        labels = [store.all_labels()[left] for store, left in old]
        if new is not None and len(new.labels):
            joined, labels = [*joined, new.codes], [*labels, new.labels]
        documents: Any = Documents.of(joined, self.model.quantizer)
        return Store(documents, as_stored(np.concatenate([NO_ROWS, *labels])))


class DocumentIndex(Index):
    """The part of an Index that does not depend on what a row is: ids, removal, filters and saving."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if not (isinstance(model.quantizer, Mixture) and MULTI_VECTOR in model.report):
            raise refusal(TOKENS_WITH_CODE, f"A {model.method} model of single vectors")
        self._snapshot = DocumentSnapshot(model)

    def put(self, new: Any, errors: np.ndarray, ids: Ids | None, replacing: bool) -> int:
        """Add NewDocuments, given the coding errors of some tokens. Return how many have replaced others."""
        with self._lock:
            snapshot = self._current_snapshot()
            update = with_rows(snapshot, Batch(new, NO_ROWS, None), ids, replacing)
            drift, misfit = snapshot.drift.after(self.model, int(new.lengths.sum()), errors, np.inf)
            after, warning = (
                replace(update.snapshot, drift=drift),
                misfit and f"{misfit} {FIT_AGAIN}",
            )
            return self._apply(update._replace(snapshot=after, misfit=warning))

    @staticmethod
    def _save_contents(path: PathLike, snapshot: Snapshot, store: Store) -> None:
        (header, sections), own = describe(snapshot), vars(store.codes)
        sections |= {
            "model": bz2.compress(snapshot.model.to_bytes()),
            "tokens": own["tokens"].data,
            "lengths": np.diff(own["starts"]).astype("<u4"),
            "lists": own["lists"],
            "list_starts": own["list_starts"].astype("<i8"),
        }
        if store.labels is not None:
            sections["labels"] = store.labels.astype("<i8")
        write_index_file(path, header | {MULTI_VECTOR: FORMAT_VERSION}, sections)

    @staticmethod
    def _load_contents(path: PathLike, verify: bool, mmap: bool) -> tuple[Snapshot, int]:
        header, sections, file = open_index_file(path, verify, mmap)
        if MULTI_VECTOR not in header:
            raise CatalystError(f"{path} holds single vectors. Open it with Index.load.")
        check_version(path, whole_number("version", header[MULTI_VECTOR], 1), FORMAT_VERSION)
        try:
            model: Any = Model.from_bytes(bz2.decompress(sections["model"].data), path)
            snapshot = described(header, sections, model, None, DocumentSnapshot)
            starts = np.append(0, sections["lengths"].view("<u4").cumsum(dtype=np.int64))
            tokens = Planes.from_bytes(sections["tokens"], int(starts[-1]), model.code_size)
            list_starts = (
                sections["list_starts"].view("<i8").reshape(len(model.quantizer.means) + 1)
            )
            documents: Any = Documents(tokens, starts, sections["lists"], list_starts)
            labels = sections.get("labels")
            store = Store(documents, labels if labels is None else labels.view("<i8"), file=file)
            check_labels(snapshot, store)
        except (ValueError, KeyError, TypeError, AttributeError, OSError) as error:
            raise damaged(path, error) from error
        return snapshot.holding(store), header[MULTI_VECTOR]
