"""A LangChain VectorStore over a Collection."""

from __future__ import annotations

import re
import uuid
from collections.abc import Iterable, Sequence, Set
from typing import Any, Self

import numpy as np

from catalyst_lit.collection.collection import Collection, Row
from catalyst_lit.collection.searching import Hit
from catalyst_lit.errors import CatalystError, flag, import_extra
from catalyst_lit.files import PathLike
from catalyst_lit.model.space import Space
from catalyst_lit.search.ids import LARGEST_ID
from catalyst_lit.search.io.folder import is_collection

import_extra("langchain_core", "langchain", "CatalystVectorStore", "langchain-core")

from langchain_core.documents import Document  # noqa: E402
from langchain_core.embeddings import Embeddings  # noqa: E402
from langchain_core.runnables.config import run_in_executor  # noqa: E402
from langchain_core.vectorstores import VectorStore  # noqa: E402
from langchain_core.vectorstores.utils import maximal_marginal_relevance  # noqa: E402

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")  # "007" is not the id 7


def _listed(values: Any) -> list[Any]:
    """Return values as a list. A single text or number is one value, and not its characters."""
    return [values] if isinstance(values, str) or not isinstance(values, Iterable) else [*values]


def _refuse_others(settings: Set[str] | dict[str, Any]) -> None:
    """LangChain passes on whatever a user gives, and a filter under another name must not be lost."""
    if settings:
        raise CatalystError(
            f"CatalystVectorStore takes no {next(iter(settings))} here. Leave it out; a condition on "
            "the metadata is filter={...}."
        )


class CatalystVectorStore(VectorStore):
    """A LangChain store whose documents are in a `collection`: a Collection, or its folder.

    A new one has the metric "cosine", and keyword search on the documents' text.

    A payload is a document's metadata, with its text under `text_key`. `filter` is a collection's
    `where`, and a score is its distance: smaller is nearer. Searches also take `hybrid=True`, which
    adds the query's keywords, and a collection's `text`, `ids`, `max_distance` and `group_by`.
    """

    def __init__(
        self,
        collection: Collection | PathLike,
        embedding: Embeddings,
        *,
        text_key: str = "page_content",
    ) -> None:
        if not isinstance(collection, Collection):
            new: Any = {"metric": "cosine", "text_fields": [text_key]}
            collection = Collection(collection, **({} if is_collection(collection) else new))
        self.collection, self._embedding, self._text_key = collection, embedding, text_key

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        batch_size: int | None = None,
        **settings: Any,
    ) -> Self:
        """Make a store of these texts. `settings` are those of the class, and must have `collection`."""
        if "collection" not in settings:
            raise CatalystError('The documents need a place. Give one, as in collection="docs/".')
        store = cls(embedding=embedding, **settings)
        store.add_texts(texts, metadatas, ids=ids, batch_size=batch_size)
        return store

    @property
    def embeddings(self) -> Embeddings:
        return self._embedding

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        batch_size: int | None = None,
        **others: Any,
    ) -> list[str]:
        """Add texts, `batch_size` at a time. A text replaces the one that has its id, also within the call."""
        _refuse_others(others)
        texts, ids = _listed(texts), [] if ids is None else _listed(ids)
        metadatas = [] if metadatas is None else list(metadatas)
        metadatas, ids = metadatas or [{}] * len(texts), ids or [None] * len(texts)
        if not len(texts) == len(metadatas) == len(ids):
            raise CatalystError(
                f"There are {len(metadatas)} metadatas and {len(ids)} ids for {len(texts)} texts. "
                "Give one each."
            )
        if any(self._text_key in (metadata or ()) for metadata in metadatas):
            raise CatalystError(
                f"The metadata has the key {self._text_key!r}, which holds the text. Rename it, or "
                "give the store another text_key."
            )
        names = [str(uuid.uuid4() if name in (None, "") else name) for name in ids]
        last = {name: at for at, name in enumerate(names)}
        texts = [texts[at] for at in last.values()]
        metadatas = [metadatas[at] for at in last.values()]
        step, vectors = batch_size or max(1, len(texts)), []
        for start in range(0, len(texts), step):
            vectors += list(self._embedding.embed_documents(texts[start : start + step]))
        pairs = zip(metadatas, texts, strict=True)
        payloads = [(metadata or {}) | {self._text_key: text} for metadata, text in pairs]
        self.collection.upsert(vectors, self._own_ids(last), payloads)
        return names

    def delete(
        self, ids: list[str] | None = None, filter: dict[str, Any] | None = None, **others: Any
    ) -> bool:
        """Delete the documents with these ids, or those that pass the filter. It never deletes all by default."""
        _refuse_others(others)
        if ids is None and not filter:
            raise CatalystError(
                "delete needs ids or a filter. For all, give ids=collection.find()."
            )
        self.collection.remove(None if ids is None else self._possible_ids(ids), where=filter)
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        rows = self.collection.get(self._possible_ids(ids))
        return [self._document(row) for row in rows if row]

    def similarity_search_with_score_by_vector(
        self, embedding: list[float], k: int = 4, filter: Any = None, **others: Any
    ) -> list[tuple[Document, float]]:
        hits = self._hits(embedding, k, filter, others)
        return [(self._document(hit), hit.distance) for hit in hits]

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: Any = None, **others: Any
    ) -> list[tuple[Document, float]]:
        embedding = self._embedded(query, others)
        return self.similarity_search_with_score_by_vector(embedding, k, filter, **others)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: Any = None, **others: Any
    ) -> list[Document]:
        scored = self.similarity_search_with_score_by_vector(embedding, k, filter, **others)
        return [document for document, _ in scored]

    def similarity_search(
        self, query: str, k: int = 4, filter: Any = None, **others: Any
    ) -> list[Document]:
        return self.similarity_search_by_vector(self._embedded(query, others), k, filter, **others)

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Any = None,
        **others: Any,
    ) -> list[Document]:
        hits = self._hits(embedding, max(k, fetch_k), filter, others)
        rows = [row for row in self.collection.get([hit.id for hit in hits]) if row]
        vectors = [row.vector.tolist() for row in rows]
        chosen = maximal_marginal_relevance(np.array(embedding), vectors, lambda_mult, k)
        return [self._document(rows[at]) for at in chosen]

    def max_marginal_relevance_search(
        self,
        query: str,
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        filter: Any = None,
        **others: Any,
    ) -> list[Document]:
        return self.max_marginal_relevance_search_by_vector(
            self._embedded(query, others), k, fetch_k, lambda_mult, filter, **others
        )

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, filter: Any = None, **others: Any
    ) -> list[tuple[Document, float]]:
        """Search with the cosine, cut off at 0, as the relevance. Under other metrics, no distance tells that."""
        embedding = np.asarray(self._embedded(query, others), float)
        hits = self._hits(embedding, k, filter, others)
        rows, far = self.collection.get([hit.id for hit in hits]), Space("cosine").true_distances
        return [
            (self._document(hit), float(np.clip(1 - far(embedding, row.vector[None])[0], 0, 1)))
            for hit, row in zip(hits, rows, strict=True)
            if row
        ]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **others: Any
    ) -> list[tuple[Document, float]]:
        search = self._similarity_search_with_relevance_scores
        return await run_in_executor(None, search, query, k, **others)

    def _embedded(self, query: str, options: dict[str, Any]) -> list[float]:
        """Embed a query. The option `hybrid` becomes the `text` to search for."""
        if flag("hybrid", options.pop("hybrid", False)):
            options["text"] = query
        return self._embedding.embed_query(query)

    def _hits(self, embedding: Any, k: int, filter: Any, options: dict[str, Any]) -> list[Hit]:
        _refuse_others(options.keys() - {"text", "ids", "max_distance", "group_by"})
        if options.get("ids") is not None:
            options["ids"] = self._possible_ids(options["ids"])
        return self.collection.search(embedding, k, where=filter, **options)

    def _own_ids(self, ids: Iterable[Any]) -> list[Any]:
        """Convert LangChain's ids, which are text. A collection that was filled otherwise may have integers."""
        names = [str(name) for name in _listed(ids)]
        if self.collection.id_kind in (None, "str"):
            return names
        return [int(name) if INTEGER.fullmatch(name) else name for name in names]

    def _possible_ids(self, ids: Iterable[Any]) -> list[Any]:
        """Return each id once, without those that no row can have."""
        kind = str if self.collection.id_kind in (None, "str") else int
        own = dict.fromkeys(self._own_ids(ids))
        return [
            n for n in own if isinstance(n, kind) and (kind is str or abs(int(n)) <= LARGEST_ID)
        ]

    def _document(self, row: Row | Hit) -> Document:
        if not isinstance(text := row.payload.pop(self._text_key, None), str):
            raise CatalystError(
                f"The payload of {row.id!r} has no text under {self._text_key!r}. Give the store a "
                f"text_key among {list(row.payload)[:20]}."
            )
        return Document(text, id=str(row.id), metadata=row.payload)
