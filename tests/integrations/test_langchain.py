import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.indexing import InMemoryRecordManager, index
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from catalyst_lit import CatalystError, Collection
from catalyst_lit.integrations.langchain import CatalystVectorStore

EMBEDDING = DeterministicFakeEmbedding(size=16)


class TestLangChainsOwnSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        with Collection("docs") as rows:
            yield CatalystVectorStore(rows, self.get_embeddings())


@pytest.fixture
def store():
    documents = [Document(f"text {n}", id=f"d{n}", metadata={"n": n}) for n in range(30)]
    return CatalystVectorStore.from_documents(documents, EMBEDDING, collection="docs")


def test_a_retriever_filters_and_scores(store):
    assert store.collection.metric == "cosine"
    for kind in ("similarity", "mmr"):
        settings = {"k": 3, "filter": {"n": {"$gte": 20}}}
        found = store.as_retriever(search_type=kind, search_kwargs=settings).invoke("text 25")
        assert found[0] == Document("text 25", id="d25", metadata={"n": 25})
        assert len(found) == 3 and all(each.metadata["n"] >= 20 for each in found)
    scored = store.similarity_search_with_relevance_scores("text 4", 30)
    assert scored[0][1] == pytest.approx(1) and scored[-1][1] == 0
    close = store.as_retriever(
        search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.99}
    )
    assert [each.id for each in close.invoke("text 4")] == ["d4"]


def test_searches_take_keywords_ids_a_distance_and_groups(store):
    def ids(query, kind="similarity", **settings):
        return [
            n.id for n in store.as_retriever(search_type=kind, search_kwargs=settings).invoke(query)
        ]

    assert "d17" not in ids("about 17", k=2) and ids("about 17", k=2, hybrid=True)[0] == "d17"
    assert "d17" in ids("about 17", "mmr", k=2, fetch_k=2, hybrid=True)
    assert "d17" in ids(
        "about 17", "similarity_score_threshold", k=2, score_threshold=0.0, text="17"
    )
    assert ids("text 4", ids=["d5", "absent", "d4"]) == ["d4", "d5"]
    assert ids("text 4", max_distance=0.01) == ["d4"]
    store.collection.update(where={"n": {"$lt": 29}}, payload={"source": "one"})
    assert ids("text 4", group_by="source") == ["d4", "d29"]


def test_it_reopens_and_deletes_by_a_filter(store):
    store.delete(filter={"n": {"$lt": 28}})
    again = CatalystVectorStore("docs", EMBEDDING)
    assert {each.id for each in again.similarity_search("x", 10)} == {"d28", "d29"}


def test_langchains_indexing_api():
    store, records = CatalystVectorStore("docs", EMBEDDING), InMemoryRecordManager("docs")
    for texts in ("ab", "bc"):
        done = index(map(Document, texts), records, store, cleanup="full", key_encoder="sha256")
    assert (done["num_added"], done["num_deleted"]) == (1, 1)
    assert {each.page_content for each in store.similarity_search("x")} == {"b", "c"}


def test_a_collection_with_integer_ids_and_its_own_key():
    rows = Collection("docs")
    rows.add(EMBEDDING.embed_documents(["a", "b"]), payloads=[{"body": "a"}, {"body": "b"}])
    with pytest.raises(CatalystError, match=r"text_key among \['body'\]"):
        CatalystVectorStore(rows, EMBEDDING).similarity_search("a")
    store = CatalystVectorStore("docs", EMBEDDING, text_key="body")
    assert store.get_by_ids(["1", "7"]) == [Document("b", id="1")]
    assert store.delete(["0"]) and rows.find() == [1]


@pytest.mark.parametrize(
    ("call", "fix"),
    [
        (lambda store: store.similarity_search("x", where={"n": 1}), "filter="),
        (lambda store: store.delete(), "ids or a filter"),
        (lambda store: store.add_texts(["a"], [{"page_content": 1}]), "text_key"),
        (lambda store: store.add_texts(["a"], ids=["a", "b"]), "one each"),
        (lambda store: store.from_texts(["a"], EMBEDDING), "collection="),
    ],
)
def test_refusals(store, call, fix):
    with pytest.raises(CatalystError, match=fix):
        call(store)
    assert len(store.collection) == 30


class Table(Embeddings):
    """Its vectors are not of length 1."""

    def embed_query(self, text):
        return {"query": [10.0, 0.0], "near": [9.0, 1.0], "far": [1.0, 9.0]}.get(text, [1.0, 1.0])

    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))


@pytest.mark.parametrize("numbers", [False, True])
def test_one_id_is_not_its_characters_and_unknown_ids_are_passed_over(numbers):
    store, ids = CatalystVectorStore("docs", Table()), [1, 2, 12, 7]
    store.collection.upsert(
        [[1, 1]] * 4, ids if numbers else list(map(str, ids)), [{"page_content": ""}] * 4
    )
    store.delete("12")
    store.delete(["007", "x", "9" * 19])
    assert [own.id for own in store.get_by_ids(["1", "x", "2", "12", "7", "9" * 30])] == [
        "1",
        "2",
        "7",
    ]
    assert store.get_by_ids("12") == []


def test_ids_as_arrays_repeated_or_empty():
    store = CatalystVectorStore("docs", Table())
    assert store.add_texts(["x", "y", "z"], ids=np.array(["p", "q", "p"])) == ["p", "q", "p"]
    assert store.get_by_ids(["p"])[0].page_content == "z"
    assert (
        len(set(store.add_texts(["x", "y"], ids=["", ""]))) == 2
        and len(store.add_texts("word")) == 1
    )
    other = CatalystVectorStore.from_documents(
        [Document("x")] * 3, Table(), collection="other", batch_size=2
    )
    assert (len(store.collection), len(other.collection)) == (5, 3)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
async def test_a_relevance_is_the_cosine_whatever_the_lengths(metric):
    store = CatalystVectorStore(Collection("docs", metric), Table())
    store.add_texts(["near", "far"])
    found = store.similarity_search_with_relevance_scores("query")
    assert [score for _, score in found] == pytest.approx([9 / 82**0.5, 1 / 82**0.5])
    assert await store.asimilarity_search_with_relevance_scores("query") == found
