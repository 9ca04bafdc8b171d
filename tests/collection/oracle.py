"""What a collection should answer, from a dictionary and brute force."""

import math
import operator

import numpy as np

ORDERS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}
KEYS = [
    "n",
    "tag",
    "rare",
    "tags",
    "mixed",
    "a.b",
    "mixed.b",
    "m.x.y",
    "it's; --",
    "absent",
    "m",
    "a",
]
LONG = "x" * 150
VALUES = [0, 1, 1.0, 2.5, -3, 7, "1", "", "a", "b", "é", "a\0b", True, False, None, LONG + "1", LONG + "2"]  # fmt: skip


def kind(value):
    return "number" if type(value) in (int, float) else type(value)


def passes(payload, where):
    return all(_passes(payload, key, wanted) for key, wanted in (where or {}).items())


def values_at(payload, key):
    """It walks down the key, where the product files every value beforehand."""
    found = []
    for name in filter(key.startswith, payload):
        value = payload[name]
        items = value if isinstance(value, list) else [value]
        if name == key:
            found += items
        elif key.startswith(f"{name}."):
            inner = (item for item in items if isinstance(item, dict))
            found += [own for item in inner for own in values_at(item, key[len(name) + 1 :])]
    return found


def has_key(payload, key):
    for name, value in payload.items():
        if name == key or name.startswith(f"{key}."):
            return True
        items = value if isinstance(value, list) else [value]
        inner = (item for item in items if isinstance(item, dict) and key.startswith(f"{name}."))
        if any(has_key(item, key[len(name) + 1 :]) for item in inner):
            return True
    return False


def _passes(payload, key, wanted):
    if key in ("$and", "$or"):
        return (all if key == "$and" else any)(passes(payload, each) for each in wanted)
    own = values_at(payload, key)
    wanted = wanted if isinstance(wanted, dict) else {"$eq": wanted}
    bounds = [(ORDERS[name], limit) for name, limit in wanted.items() if name in ORDERS]
    results = [
        not bounds or any(all(kind(v) == kind(b) and f(v, b) for f, b in bounds) for v in own)
    ]
    if "$contains" in wanted:
        results.append(any(isinstance(v, str) and wanted["$contains"] in v for v in own))
    if "$exists" in wanted:
        results.append(wanted["$exists"] == has_key(payload, key))
    for name in wanted.keys() - {*ORDERS, "$contains", "$exists"}:
        listed = wanted[name] if name in ("$in", "$nin") else [wanted[name]]
        has = any(kind(v) == kind(w) for v in own if v in listed for w in listed if v == w)
        results.append(has == (name in ("$eq", "$in")))
    return all(results)


def some_text(chance, most):
    """Words such as w7, of which the first are in most texts and the last in hardly any."""
    return " ".join(f"w{int(300 ** chance.random())}" for _ in range(chance.randint(1, most)))


def some_payload(chance):
    payload = {
        "n": chance.randrange(100),
        "tag": chance.choice("ab"),
        "rare": chance.randrange(400),
        "tags": chance.choices(VALUES, k=chance.randrange(3)),
        "mixed": chance.choice([*VALUES, {"b": 1}, [[1]]]),
        "a.b": chance.choice(VALUES),
        "a": {"b": chance.choice(VALUES)},
        "m": chance.choice([{}, {"x.y": 1}, [{"x": {"y": chance.choices(VALUES, k=2)}}, 7]]),
        "it's; --": chance.choice(VALUES),
        "text": some_text(chance, 8),
    }
    return {key: value for key, value in payload.items() if chance.random() < 0.85}


def some_filter(chance, depth=2):
    if depth and chance.random() < 0.35:
        parts = [some_filter(chance, depth - 1) for _ in range(chance.randint(1, 3))]
        return {chance.choice(["$and", "$or"]): parts}
    limits = chance.choice([[0, 1, 2.5, 5, 50, 98], ["", "a", "b", "x" * 100]])
    forms = [
        lambda: chance.choice(VALUES),
        lambda: {chance.choice(["$eq", "$ne"]): chance.choice(VALUES)},
        lambda: {chance.choice(["$in", "$nin"]): chance.sample(VALUES, chance.randrange(4))},
        lambda: {
            name: chance.choice(limits) for name in chance.sample([*ORDERS], chance.randint(1, 2))
        },
        lambda: {"$contains": chance.choice(["", "a", "\0", "é", "x1", "rue", '"'])},
        lambda: {"$exists": chance.random() < 0.5},
        lambda: {"$gte": chance.choice(limits), "$ne": chance.choice(VALUES)},
    ]
    return {key: chance.choice(forms)() for key in chance.sample(KEYS, chance.choice([1, 1, 2]))}


def bm25(expected, text):
    """The score of each id that has a word of the text, by the formula of FTS5's manual."""
    texts = {i: payload.get("text", "").split() for i, (_, payload) in expected.items()}
    mean, scores = np.mean([len(words) for words in texts.values()] or [1]), {}
    for word in set(text.split()):
        counts = {i: words.count(word) for i, words in texts.items() if word in words}
        idf = max(1e-6, math.log((len(texts) - len(counts) + 0.5) / (len(counts) + 0.5)))
        for i, count in counts.items():
            weight = count * 2.2 / (count + 1.2 * (0.25 + 0.75 * len(texts[i]) / mean))
            scores[i] = scores.get(i, 0) + idf * weight
    return scores


def distances(metric, query, rows):
    query, rows = np.asarray(query, float), np.asarray(rows, float).reshape(-1, len(query))
    if metric == "l2":
        return np.square(rows - query).sum(axis=1)
    lengths = (np.linalg.norm(rows, axis=1) * np.linalg.norm(query)).clip(1e-30)
    return -rows @ query if metric == "ip" else 1 - rows @ query / lengths


def checked_overlap(hits, expected, metric, query, k, where=None):
    """`expected` maps ids to (vector, payload). Every hit must be right; some may be missing."""
    ids = [i for i, (_, payload) in expected.items() if not where or passes(payload, where)]
    true = dict(zip(ids, distances(metric, query, [expected[i][0] for i in ids]), strict=True))
    assert len(hits) == len({hit.id for hit in hits}) == min(k, len(ids)), where
    assert [repr(hit.payload) for hit in hits] == [repr(expected[hit.id][1]) for hit in hits]
    found = [hit.distance for hit in hits]
    assert found == sorted(found)
    assert np.allclose(found, [true[hit.id] for hit in hits], rtol=1e-4, atol=1e-5), where
    last = sorted(true.values())[len(hits) - 1] if hits else 0
    return (
        np.mean([true[hit.id] <= last + 1e-9 * abs(last) + 1e-15 for hit in hits]) if hits else 1.0
    )
