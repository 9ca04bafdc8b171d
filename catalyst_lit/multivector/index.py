"""MultiVectorIndex: documents of many vectors each, searched by MaxSim."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Self

import numpy as np

from catalyst_lit.console import progress, verbosity
from catalyst_lit.errors import CatalystError, flag, whole_number
from catalyst_lit.files import PathLike
from catalyst_lit.model.space import lengths_of
from catalyst_lit.multivector import documents as stored
from catalyst_lit.multivector.scoring import best_documents
from catalyst_lit.multivector.tokens import batches, checked, pool_tokens
from catalyst_lit.quantizers.matches import check_k
from catalyst_lit.quantizers.planes import as_bitmap
from catalyst_lit.search.drift import coding_errors
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.ids import Ids, check_unique, id_list, id_set, repeated
from catalyst_lit.search.io import folder
from catalyst_lit.search.io.contents import MULTI_VECTOR
from catalyst_lit.search.model import Model
from catalyst_lit.spec import TOKENS_AS_INDEX, refusal

Results = tuple[np.ndarray, np.ndarray]
MEASURED = slice(7, None, 31)  # the tokens that show drift. A first token is no usual one


class MultiVectorIndex:
    """An index for late-interaction models, such as ColBERT and ColPali. It is safe across threads.

    A document or a query is an array or a tensor of (tokens, dim). Give one, a list or an iterator of
    them, or a Parquet file with one in each row. The score is MaxSim: each query token's largest inner
    product with a document's tokens, summed. `MultiVectorIndex(other.model)` is an empty one like `other`.
    """

    def __init__(self, model: Model) -> None:
        self._documents = stored.DocumentIndex(model)

    @classmethod
    def fit(
        cls,
        documents: Any,
        bits: int = 64,
        *,
        queries: Any = None,
        pooling: float = 1,
        seed: int = 0,
        verbose: bool = True,
    ) -> Self:
        """Train on a sample of `documents`, which are read once, and return an empty index.

        A token takes `bits`, and about 3 bytes for its list. With `pooling=2`, the index merges each
        document's tokens into half as many. `queries` is a sample of real ones: the code then favours
        the tokens that they match, and the search's defaults are measured with them.
        """
        from catalyst_lit.multivector.fitting import fit_tokens

        with verbosity(flag("verbose", verbose)):
            return cls(fit_tokens(documents, bits, queries, pooling, seed, cls))

    @classmethod
    def load(cls, path: PathLike, *, verify: bool = True, mmap: bool = True) -> Self:
        """Open a file, as `Index.load` does. Its codes and lists are memory-mapped."""
        index = cls.__new__(cls)
        index._documents = stored.DocumentIndex.load(path, verify=verify, mmap=mmap)
        return index

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the index as one file, as `Index.save` does."""
        if folder.is_folder(path):
            raise refusal(TOKENS_AS_INDEX, f"The folder {path}")
        self._documents.save(path, overwrite=overwrite)

    def __len__(self) -> int:
        return len(self._documents)

    def __contains__(self, document_id: Any) -> bool:
        return document_id in self._documents

    def __repr__(self) -> str:
        return f"MultiVectorIndex({len(self)} documents, dim={self.dim}, bits={self.bits})"

    @property
    def model(self) -> Model:
        return self._documents.model

    @property
    def report(self) -> dict[str, Any]:
        """Return the fit's settings, and the overlap with exact MaxSim that it measured on a sample."""
        return self.model.report[MULTI_VECTOR]

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def bits(self) -> int:
        return self.report["bits"]

    @property
    def ids(self) -> np.ndarray:
        return self._documents.ids

    def info(self) -> dict[str, Any]:
        snapshot: Any = self._documents._current_snapshot()
        tokens = (np.diff(own.store.codes.starts)[own.left()].sum() for own in snapshot.segments)
        facts = {"count": len(self), "tokens": int(sum(tokens)), "dim": self.dim}
        facts |= {"ids": snapshot.id_kind, "format_version": stored.FORMAT_VERSION}
        return facts | self.model.quantizer.facts() | snapshot.drift.facts() | self.report

    def add(self, documents: Any, ids: Any = None) -> None:
        """Add all documents or, on an error, none. Without `ids` they are numbered on from the last."""
        self._put(documents, None if ids is None else id_list(ids), replacing=False)

    def upsert(self, documents: Any, ids: Any) -> int:
        """Add documents, of which each replaces the one that has its id. Return how many did."""
        return self._put(documents, id_list(ids), replacing=True)

    def remove(self, ids: Any) -> int:
        """Remove the documents with these ids; return how many there were."""
        return self._documents.remove(ids)

    def filter(self, ids: Any) -> IdFilter:
        """Prepare these ids for many calls of `search(ids=...)`. It stays right through updates."""
        return self._documents.filter(ids)

    def reconstruct(self, ids: Any) -> list[np.ndarray]:
        """Decode the stored tokens of the documents that have these ids, in their order."""
        snapshot: Any = self._documents._current_snapshot()
        decoded = []
        for place in snapshot.places_under(id_list(ids)):
            for store, *_ in snapshot.segments:
                if 0 <= place < len(store):
                    decoded.append(self.model.vectors_of(store.codes.codes(place)))
                place -= len(store)
        return decoded

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        ids: Any = None,
        nprobe: int | None = None,
        shortlist: int | None = None,
    ) -> Results:
        """Return (scores, ids), each (nq, k), the highest MaxSim first and padded with an id of -1.

        `ids` limits the search to those documents. Each query token probes `nprobe` lists, and the
        `shortlist` best documents by their centroids are scored on their codes. The fit measures both.
        """
        snapshot, asked = self._documents._current_snapshot(), self._queries(queries)
        k, passing = check_k(k, len(asked)), snapshot.count
        allowed: list[Any] = [None] * len(snapshot.segments)
        if ids is not None:
            wanted = ids if isinstance(ids, IdFilter) else IdFilter(ids, len(asked))
            snapshot.check_ids(wanted.strings)
            each = [wanted.passing(own.store, snapshot.names) for own in snapshot.segments]
            allowed, passing = [own.bitmap for own in each], sum(own.rows for own in each)
        if nprobe is None:  # the best of a few documents lie in lists further down
            rarity = max(1, snapshot.count / max(1, passing)) * max(1, k / 10)
            nprobe = math.ceil(self.report["nprobe"] * math.sqrt(rarity))
        if shortlist is None:  # more documents compete for its places
            growth = math.sqrt(max(1, passing / self.report["sampled"]))
            growth *= max(1, passing / self.report["fitted"]) ** 0.25  # its cells are then coarse
            shortlist = math.ceil(self.report["shortlist"] * growth * max(1, k / 10))
        nprobe = min(whole_number("nprobe", nprobe, 1), 1 << 16)
        shortlist = min(max(k, whole_number("shortlist", shortlist, 1)), 1 + snapshot.count)
        scores, labels = best_documents(snapshot, asked, k, allowed, nprobe, shortlist)
        return scores, snapshot.ids_of(labels)

    def rerank(self, queries: Any, candidates: Any, k: int | None = None) -> Results:
        """Order each query's own list of ids by MaxSim, and return the best `k`, or all, as `search` does.

        Ids that the index lacks are left out. One flat list serves all queries.
        """
        snapshot, asked = self._documents._current_snapshot(), self._queries(queries)
        candidates = list(candidates) if isinstance(candidates, Iterator) else candidates
        first = next(iter(candidates), 0) if isinstance(candidates, Iterable) else 0
        nested = getattr(first, "ndim", isinstance(first, Sized) and not isinstance(first, str))
        lists = list(map(id_set, candidates)) if nested else [id_set(candidates)] * len(asked)
        if len(lists) != len(asked):
            raise CatalystError(
                f"There are {len(lists)} lists of candidates for {len(asked)} queries. Give one each."
            )
        k = check_k(max([1, *map(len, lists)]) if k is None else k, len(asked))
        scores, labels = np.empty((len(asked), k), np.float32), np.empty((len(asked), k), np.int64)
        for q, own in enumerate(map(snapshot.labels_for, lists)):
            allowed = [as_bitmap(each.rows_of(own), len(each.store)) for each in snapshot.segments]
            scores[q], labels[q] = best_documents(snapshot, [asked[q]], k, allowed, 1, 1 + len(own))
        return scores, snapshot.ids_of(labels)

    def _queries(self, queries: Any) -> list[np.ndarray]:
        return [query.copy() for query in checked(queries, "query", self.dim)]

    def _pooled(self, documents: Any) -> Iterator[np.ndarray]:
        shortest, longest = self.report["lengths"]
        for number, tokens in enumerate(checked(documents, dim=self.dim)):
            lengths = lengths_of(tokens)
            if len(odd := lengths[(lengths < shortest) | (lengths > longest)]):
                raise CatalystError(
                    f"The document {number} (counted from 0) has a token of length {odd[0]:.3g}, and this "
                    f"index codes only {shortest:.3g} to {longest:.3g}. Normalise it as the fit's were, or fit again."
                )
            yield pool_tokens(tokens, self.report["pooling"])

    def _put(self, documents: Any, ids: Ids | None, replacing: bool) -> int:
        snapshot = self._documents._current_snapshot()
        if ids is not None:  # before the long work
            check_unique(ids)
            if len(known := snapshot.present(snapshot.labels_for(ids))) and not replacing:
                raise repeated(snapshot.ids_of(known).tolist()[0])
        parts, lengths, errors = [], [], []
        total = len(documents) if isinstance(documents, Sized) else None
        with progress("Encoding", total) as advance:
            for tokens, own in batches(self._pooled(documents)):
                parts.append(codes := self.model.encode(tokens))
                errors.append(coding_errors(self.model, tokens[MEASURED], codes[MEASURED]))
                lengths += own
                advance(len(own))
        if ids is not None and len(ids) != len(lengths):
            raise CatalystError(
                f"There are {len(ids)} ids for {len(lengths)} documents. Give one each."
            )
        new = stored.NewDocuments(parts, np.array(lengths))
        return self._documents.put(new, np.vstack(errors), ids, replacing) if lengths else 0
