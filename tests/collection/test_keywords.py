"""What a typed text finds, alone and beside a vector."""

import random
import shutil

import numpy as np
import pytest

from catalyst_lit import Collection
from tests.helpers import DATA, clusters, files_holding

TEXTS = {
    "code": "Type 2 diabetes without complications (E11.9).",
    "other code": "E11.65 and 9 more",
    "hyphen": "A well-known insulin-dependent form",
    "apart": "Known to be well, yet dependent",
    "logic": "Cats AND dogs, NOT birds",
    "crohn": "Crohn\u2019s disease",
    "accents": "Café in Łódź, Straße, naïve",
    "chinese": "我们讨论糖尿病的治疗",
    "sugar": "血糖很高",
    "japanese": "東京タワーへ行きました",
    "korean": "서울에서 만나요",
    "hindi": "हिन्दी भाषा",
    "not hindi": "हान्दू",
    "vitamin a": "vitamin A helps",
    "vitamin c": "vitamin C",
    "syntax": 'title:x* ^y NEAR(z) "q" \0 after',
}


@pytest.fixture(scope="module")
def docs(tmp_path_factory):
    with Collection(tmp_path_factory.mktemp("docs"), text_fields=["text"]) as rows:
        rows.add(np.eye(len(TEXTS)), [*TEXTS], [{"text": text} for text in TEXTS.values()])
        yield rows


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("E11.9", ["code"]),
        ("e11.9?", ["code"]),
        ("E11.9,E11.65", ["other code", "code"]),
        ("E11", ["other code", "code"]),
        ("well-known", ["hyphen", "apart"]),
        ('"well known"', ["hyphen", "apart"]),
        ('"insulin', ["hyphen"]),
        ("-insulin", ["hyphen"]),
        ("insulin AND xylophone", ["hyphen"]),
        ("AND", ["other code", "logic"]),
        ("NOT birds", ["logic"]),
        ("dog", ["logic"]),
        ("what is the complication", ["code"]),
        ("the xylophone", []),
        ("crohn's", ["crohn"]),
        ("cafe", ["accents"]),
        ("CAFE\u0301", ["accents"]),
        ("lodz", ["accents"]),
        ("strasse", ["accents"]),
        ("糖尿病", ["chinese"]),
        ("如何治疗糖尿病\uff1f", ["chinese"]),
        ("糖", ["sugar", "chinese"]),
        ("タワー", ["japanese"]),
        ("서울", ["korean"]),
        ("हिन्दी", ["hindi"]),
        ("vitamin a", ["vitamin a", "vitamin c"]),
        ("title:x*", ["syntax"]),
        ("NEAR(z)", ["syntax"]),
        ("\0after\ud800", ["syntax"]),
        ("", []),
        ('"" * ( \U0001f600', []),
    ],
)
def test_a_text_finds_what_a_person_expects(docs, text, found):
    assert [hit.id for hit in docs.search(text=text)] == found


def test_no_text_is_syntax(docs):
    chance = random.Random(0)
    pieces = [*"\"'*^:(){}+-,.\\ \n\0%_糖é", "AND", "OR", "NOT", "NEAR", "text", "words"]
    for _ in range(500):
        text = "".join(chance.choices(pieces, k=chance.randrange(9)))
        assert "hyphen" in [hit.id for hit in docs.search(text=f"{text} insulin")], text
    long = " ".join(f"word{n}" for n in range(3000))
    assert docs.search(text=f"{long} insulin")[0].id == "hyphen"


def test_text_fields_are_named_later_and_changed():
    payloads = [{"title": "bones", "meta": {"tags": ["red", 42]}}, {"text": "bones", "title": None}]
    with Collection("rows") as earlier:
        earlier.add(np.eye(2), payloads=payloads)
        rows = Collection("rows", text_fields=["title", "meta.tags"])
        earlier.add([1, 1], payloads={"title": "teeth"})
        for text, found in {"bones": [0], "red": [0], "42": [0], "teeth": [2], "none": []}.items():
            assert [hit.id for hit in rows.search(text=text)] == found
        assert Collection("rows").info()["text_fields"] == ["meta.tags", "title"]
        Collection("rows", text_fields="text")
        assert [hit.id for hit in rows.search(text="bones teeth")] == [1]
        assert Collection("rows", text_fields=[]).info()["text_fields"] == []
        assert rows.remove([0]) == rows.update([1], [{"text": "x"}]) == 1


def test_a_hybrid_search_puts_first_what_both_rankings_like():
    vectors = np.arange(3000.0)[:, None]
    texts = ["common" if n % 3 == 2 and n > 100 else "plain" for n in range(3000)]
    texts[5] = texts[2500] = "E11.9"
    rows = Collection("rows", text_fields="text", background=False)
    rows.add(vectors, payloads=[{"text": text, "doc": n // 4} for n, text in enumerate(texts)])
    hits = rows.search([0], 4, text="E11.9")
    assert [(hit.id, hit.distance) for hit in hits] == [(5, 25), (2500, 2500**2), (0, 0), (1, 1)]
    for text in ("common", "", "absent"):
        assert [hit.id for hit in rows.search([0], 5, text=text)] == [0, 1, 2, 3, 4]
    assert [hit.id for hit in rows.search([0], 3, text="E11.9", max_distance=99)] == [5, 0, 1]
    assert [hit.id for hit in rows.search([0], 4, text="E11.9", group_by="doc")] == [5, 2500, 0, 8]
    assert [hit.id for hit in rows.search([0], text="E11.9", ids=[1, 2500])] == [2500, 1]
    assert len({hit.payload["doc"] for hit in rows.search(text="plain", group_by="doc")}) == 10


@pytest.mark.parametrize("change", ["remove", "upsert", "update", "backup"])
def test_no_word_of_an_earlier_text_is_left(change):
    """The index stores a word's end apart from its start, so that end is what to look for."""
    with Collection("rows", text_fields="text", background=False) as rows:
        for n, vector in enumerate(clusters(40, 4)):
            rows.add(vector, payloads={"text": "qqzzsecretzz" if n == 7 else f"word{n}"})
    assert files_holding("rows", b"zzsecretzz")
    with Collection("rows", background=False) as rows:
        if change == "upsert":
            rows.upsert([1, 2, 3, 4], [7])
        elif change == "update":
            rows.update([7], [{"text": "redacted"}])
        else:
            rows.remove([7])
        rows.backup("copy")
    assert not files_holding("copy" if change == "backup" else "rows", b"zzsecretzz")


@pytest.mark.parametrize(
    ("version", "key", "text", "found"),
    [("v12", "tags", "a", "row 1"), ("v13", "meta.n", "330", 330)],
)
def test_earlier_formats_gain_keyword_search(version, key, text, found):
    shutil.copytree(DATA / version / "collection", "rows")
    with Collection("rows", text_fields=[key], background=False) as rows:
        assert [hit.id for hit in rows.search(text=text)] == [found]
        assert rows.update([found], [{key: "changed"}]) == 1 and not rows.search(text=text)
        assert rows.search(rows.get([found])[0].vector, text="changed")[0].id == found
