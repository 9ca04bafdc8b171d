"""Late interaction: quality, bytes and time beside fast-plaid, sign bits and PQ, with and without pooling.

    python -m venv plaid && plaid/bin/pip install fast-plaid
    OMP_NUM_THREADS=1 python -m benchmarks.tokens.compare --plaid plaid/bin/python

It reads the folder of scripts/build_tokens.py. The overlap is with the top ten of exact MaxSim over
the unpooled floats, and bytes are for each unpooled token. Settings are chosen on the dev questions,
and all figures are for the test questions. Indexes and finished rows in --out are kept, while the
times at equal overlap are measured in every run. The first run takes about an hour and a half.
"""

from __future__ import annotations

import functools
import json
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from benchmarks.common import announce, parser
from catalyst_lit import MultiVectorIndex, pool_tokens
from catalyst_lit.cli.errors import command
from catalyst_lit.console import print_table
from catalyst_lit.evaluation.labels import MRR, label_scores
from catalyst_lit.files import write_text
from catalyst_lit.multivector.tokens import checked, maxsim
from catalyst_lit.vectors.arrays import sample, unit_rows
from catalyst_lit.vectors.qrels import read_qrels

PLAID_DEFAULT = 8, 4096  # n_ivf_probe and n_full_scores
PLAID_SETTINGS = [
    (1, 64),
    (1, 128),
    (1, 256),
    (2, 256),
    (2, 512),
    (2, 1024),
    (4, 2048),
    PLAID_DEFAULT,
]
SHORTLISTS = 32, 45, 64, 90, 128, 181, 256, 362, 512, 724, 1024, 2048
NEARLY = 0.01  # fast-plaid is timed at its quickest settings that lose at most this much overlap
DEV_QUERIES, PQ_CELLS, PQ_ROWS = 200, 4096, 262_144

Row = dict[str, float]
Found = tuple[np.ndarray, float]  # each query's ten results, and the seconds of one query


class Comparison:
    def __init__(self, data: Path, out: Path, plaid: str) -> None:
        self.data, self.out, self.plaid = data, out, plaid
        self.documents = functools.cache(self._documents)
        self.tokens = sum(map(len, self.documents(1)))
        self.queries = {"dev": self.read("dev")[:DEV_QUERIES], "query": self.read("query")}
        self.truth = {
            part: np.array(self.kept(f"truth-{part}", lambda: top_ten(own, self.documents(1))))  # noqa: B023
            for part, own in self.queries.items()
        }

    def read(self, part: str) -> list[np.ndarray]:
        return list(checked(self.data / f"{part}.parquet"))

    def _documents(self, pooling: int) -> list[np.ndarray]:
        return [pool_tokens(document, pooling) for document in self.read("base")]

    def kept(self, name: str, measure: Callable[[], Any]) -> Any:
        if not (path := self.out / f"{name}.json").exists():
            write_text(path, json.dumps(measure()))
        return json.loads(path.read_text())

    def overlap(self, part: str, found: np.ndarray) -> float:
        return float((found[:, :, None] == self.truth[part][:, None]).any(axis=1).mean())

    def row(self, size: int, found: np.ndarray, seconds: float) -> Row:
        mrr = label_scores(read_qrels(self.data / "query.qrels"), found)[MRR].mean()
        figures = {"overlap": 100 * self.overlap("query", found), "mrr": 100 * float(mrr)}
        return {"bytes": size / self.tokens} | figures | {"ms": 1000 * seconds}

    def exhaustive(self, size: int, decoded: Iterable[np.ndarray]) -> Row:
        """Score every document. The time is for a batch of queries, without decoding."""
        documents, start = list(decoded), time.perf_counter()
        found = np.array(top_ten(self.queries["query"], documents))
        return self.row(size, found, (time.perf_counter() - start) / len(found))

    def floats(self, pooling: int) -> Row:
        return self.exhaustive(
            sum(own.nbytes for own in self.documents(pooling)), self.documents(pooling)
        )

    def signs(self, pooling: int) -> Row:
        size = sum(own.size for own in self.documents(pooling)) // 8
        return self.exhaustive(size, map(np.sign, self.documents(pooling)))

    def pq(self, size: int, pooling: int) -> Row:
        """Code each token's residual from its centroid, and scale the decoded token to length 1."""
        tokens = np.vstack(documents := self.documents(pooling))
        codec = faiss.index_factory(tokens.shape[1], f"IVF{PQ_CELLS},PQ{size}np")
        codec.train(sample(tokens, PQ_ROWS))
        decoded = unit_rows(codec.sa_decode(codes := codec.sa_encode(tokens)))
        ends = np.cumsum(list(map(len, documents)))[:-1]
        return self.exhaustive(
            codes.size + len(faiss.serialize_index(codec)), np.split(decoded, ends)
        )

    def our_file(self, bits: int, pooling: int, with_queries: bool) -> Path:
        if not (path := self.out / f"ours-{bits}-{pooling}-{with_queries}.index").exists():
            queries = self.read("train") if with_queries else None
            index = MultiVectorIndex.fit(self.documents(1), bits, queries=queries, pooling=pooling)
            index.add(self.documents(1))
            index.save(path)
        return path

    def by_ours(self, path: Path, part: str, **settings: Any) -> Found:
        index, found, times = MultiVectorIndex.load(path), [], []
        for query in self.queries[part]:
            start = time.perf_counter()
            found.append(index.search(query, 10, **settings)[1][0])
            times.append(time.perf_counter() - start)
        return np.array(found), float(np.median(times))

    def ours(self, bits: int, pooling: int, with_queries: bool) -> Row:
        path = self.our_file(bits, pooling, with_queries)
        return self.row(path.stat().st_size, *self.by_ours(path, "query"))

    def _run_plaid(self, *arguments: object) -> str:
        script = Path(__file__).with_name("plaid.py")
        return subprocess.check_output([self.plaid, script, *map(str, arguments)], text=True)

    def plaid_folder(self, bits: int, pooling: int) -> Path:
        if not ((folder := self.out / f"plaid-{bits}-{pooling}") / "metadata.json").exists():
            documents, path = self.documents(pooling), self.out / f"documents-{pooling}.npz"
            np.savez(path, tokens=np.vstack(documents), lengths=list(map(len, documents)))
            self._run_plaid("build", folder, path, bits)
        return folder

    def by_plaid(self, folder: Path, part: str, settings: list[Any]) -> list[Found]:
        np.save(path := self.out / f"{part}.npy", self.queries[part])
        results = json.loads(self._run_plaid("search", folder, path, json.dumps(settings)))
        return [(np.array(own["found"]), own["seconds"]) for own in results]

    def fast_plaid(self, bits: int, pooling: int) -> Row:
        folder = self.plaid_folder(bits, pooling)
        size = sum(path.stat().st_size for path in folder.iterdir())
        return self.row(size, *self.by_plaid(folder, "query", [PLAID_DEFAULT])[0])

    def at_equal_overlap(self, bits: int, plaid_bits: int) -> list[str]:
        """Time both at their quickest settings that come near fast-plaid's best overlap on dev."""
        folder, path = self.plaid_folder(plaid_bits, 1), self.our_file(bits, 1, False)

        def on_dev() -> list[tuple[float, float]]:
            results = self.by_plaid(folder, "dev", PLAID_SETTINGS)
            return [(self.overlap("dev", found), seconds) for found, seconds in results]

        tried = self.kept(f"settings-{plaid_bits}", on_dev)
        near = [n for n, (own, _) in enumerate(tried) if own >= max(tried)[0] - NEARLY]
        chosen = min(near, key=lambda n: tried[n][1])
        for shortlist in SHORTLISTS:
            settings = {"shortlist": shortlist, "nprobe": 2 + shortlist // 64}
            if self.overlap("dev", self.by_ours(path, "dev", **settings)[0]) >= tried[chosen][0]:
                break
        theirs = self.row(0, *self.by_plaid(folder, "query", [PLAID_SETTINGS[chosen]])[0])
        ours = self.row(0, *self.by_ours(path, "query", **settings))
        figures = [f"{own[name]:.1f}" for own in (theirs, ours) for name in ("overlap", "ms")]
        name = f"{plaid_bits} bits {PLAID_SETTINGS[chosen]}; {bits} bits, shortlist {shortlist}"
        return [name, *figures, f"{ours['ms'] / theirs['ms']:.2f}"]


def top_ten(queries: list[np.ndarray], documents: list[np.ndarray]) -> list[list[int]]:
    return np.argsort(-maxsim(queries, documents), axis=1, kind="stable")[:, :10].tolist()


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, default=Path("data/tokens"))
    arguments.add_argument("--out", type=Path, default=Path("outputs/tokens"))
    arguments.add_argument("--plaid", required=True, help="the Python that has fast-plaid")
    arguments.add_argument("--only", default="", help="only the rows whose names hold this")
    args = arguments.parse_args()
    announce()
    own, rows = Comparison(args.data, args.out, args.plaid), []
    methods: dict[str, Callable[[int], Row]] = {"floats": own.floats, "sign bits": own.signs}
    for bits, plaid_bits in (64, 1), (128, 2):
        methods[f"IVF-PQ {bits} bits"] = functools.partial(own.pq, bits // 8)
        methods[f"fast-plaid {plaid_bits} bits"] = functools.partial(own.fast_plaid, plaid_bits)
        for name, queries in {
            f"ours {bits} bits": False,
            f"ours {bits} bits, queries": True,
        }.items():
            methods[name] = functools.partial(own.ours, bits, with_queries=queries)
    for name, method in methods.items():
        for pooling in (1, 2) if args.only in name else ():
            row = own.kept(f"{name} {pooling}", functools.partial(method, pooling))
            rows.append([name, str(pooling), *(f"{value:.1f}" for value in row.values())])
    header = ["method", "pooling", "bytes a token", "overlap", "MRR@10", "ms"]
    print_table(f"{own.tokens:,} tokens, {len(own.truth['query']):,} questions", header, rows)
    if not args.only:
        header = ["fast-plaid; ours", "its overlap", "its ms", "our overlap", "our ms", "ratio"]
        print_table(
            "At equal overlap", header, [own.at_equal_overlap(64, 1), own.at_equal_overlap(128, 2)]
        )


if __name__ == "__main__":
    with command():
        main()
