import importlib
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks import trellis_speed
from benchmarks.frontier import report
from benchmarks.serving import changing, curves
from benchmarks.tokens import building, compare
from catalyst_lit import Index
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.vectors.splits import SAMPLE
from scripts.build_medquad import split_questions
from tests.helpers import DATA, ROOT, SIZES, labelled_files, linear, metrics, python
from tests.multivector import topics


@pytest.mark.slow
def test_the_recall_benchmark_keeps_finished_runs():
    out = Path("out").absolute()
    command = [
        "-m", "benchmarks.recall", "--datasets", "photos", "--bytes", "8", "--peers", "pq",
        "--seeds", "2", "--out", out, "--set", *SIZES, "trainer.max_epochs=1", "model.hidden=16",
    ]  # fmt: skip
    first = python(*command, cwd=ROOT)
    assert first.returncode == 0, first.stderr
    rows = {line.split()[0]: line for line in first.stdout.splitlines() if line.strip()}
    assert "±" in rows["catalyst+lattice+rerank"] and rows["pq"].split()[-1] == "0.13"
    assert (out / "photos.png").read_bytes().startswith(b"\x89PNG")
    assert python(*command, cwd=ROOT).stdout == first.stdout  # with the same times


@pytest.mark.slow
def test_the_overlap_benchmark_keeps_finished_rows_of_the_same_data():
    out = Path("out").absolute()
    command = [
        "-m", "benchmarks.overlap", "--datasets", "clusters", "--methods", "auto", "pca+trellis",
        "pq", "--out", out, "--rows",
    ]  # fmt: skip
    first = python(*command, 400, cwd=ROOT)
    assert first.returncode == 0, first.stderr
    assert "| PQ |" in first.stdout and "auto over pca+trellis at 8: +0.0" in first.stdout
    assert "over PQ and OPQ" not in first.stdout  # a target is not judged without all its baselines
    assert (out / "clusters.png").read_bytes().startswith(b"\x89PNG")
    written = {path: path.stat().st_mtime_ns for path in out.glob("*/*.json")}
    other = python(*command, 500, cwd=ROOT)
    assert other.returncode == 2 and "other data" in other.stderr
    assert python(*command, 400, cwd=ROOT).stdout == first.stdout
    assert len(written) == 3 and all(p.stat().st_mtime_ns == t for p, t in written.items())


@pytest.mark.slow
def test_the_speed_benchmark_measures_every_case():
    arguments = ["--codes", 1000, "--queries", 400, "--bytes", 8, "--parts", "trellis"]
    done = python("-m", "benchmarks.speed", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    rows = [
        line.split() for line in done.stdout.splitlines() if re.search(": (holds|MISSED)", line)
    ]
    assert [row[1] for row in rows[:2]] == ["pca+trellis", "catalyst+trellis"] and len(rows) == 5


@pytest.mark.parametrize(
    ("ours", "search", "encode"),
    [(0.3, "holds", "holds"), (1.9, "holds", "MISSED"), (2.1, "MISSED", "MISSED")],
)
def test_the_speed_benchmarks_verdicts_follow_its_clock(ours, search, encode, sift, monkeypatch):
    model, base, queries = linear(sift[:2000]).model, sift[2000:3000], sift[3000:3200]
    truth, baseline = RetrievalSet.of(base, queries).truth, trellis_speed.fast_scan(base, 8)
    monkeypatch.setattr(trellis_speed, "in_turns", lambda *_: [ours, 1.0])
    *_, verdict, recall, exact = trellis_speed.search_row(model, baseline, base, queries, truth)
    assert verdict == f"2: {search}" and float(recall) > 90
    assert float(recall) == pytest.approx(float(exact), abs=1)
    monkeypatch.setattr(trellis_speed, "in_turns", lambda *_: [1.0, ours])
    assert trellis_speed.encode_rows(model, None, base)[0][-1] == f"3: {encode}"


def test_the_serving_benchmark_compares_at_equal_accuracy_or_better():
    def points(*pairs):
        return [curves.Point("", "", 1, None, accuracy, [time], [time]) for accuracy, time in pairs]

    ours, baselines = (
        points((60, 10), (70, 20), (65, 30)),
        points((60, 5), (55, 8), (61, 40), (71, 90)),
    )
    assert curves.leads(ours, baselines, "single") == [(60, 0.5), (61, 2), (71, 0)]
    assert [curves.time_at(ours, accuracy) for accuracy in (50, 65, 71)] == [10, 15, np.inf]


def test_the_serving_benchmark_times_the_calls_that_it_names(monkeypatch):
    base = np.load(SAMPLE / "base.npy")[:200].astype(np.float32)
    index, searched = Index.load(DATA / "v5/pca.index"), []

    def search(self, query, k, ids=None, **settings):
        """On this clock a search takes a µs for each row that it may find."""
        searched.append(int((real(self, query, 1000, ids=ids, nprobe=99)[1] != -1).sum()))

    real = Index.search
    monkeypatch.setattr(Index, "search", search)
    monkeypatch.setattr(time, "perf_counter", lambda: sum(searched) / 1e6)
    times = changing.update_times(index.model, base, base, [100, 500], str)
    assert np.allclose(times, [(101, 101), (501, 501)])
    assert np.allclose(changing.filter_times(index, base[:3], decoder=False), (100, 50))


def test_the_frontier_compares_times_at_equal_overlaps():
    def index(family, name, size, *points):
        sweep = [{"overlap": overlap, "us": micros} for overlap, micros in points]
        return {"family": family, "name": name, "bytes": size, "build_s": None, "sweeps": [sweep]}

    indexes = [
        index("catalyst-lit", "fit(recall=0.95)", 241, (94, 20), (96, 80)),
        index("SymphonyQG", "", 3000, (95, 10)),
        index("ScaNN", "", 500, (94.9, 1)),
        index("RaBitQ IVF", "", 500, (97, 80)),
    ]
    assert [line.partition(": ")[2] for line in report.verdicts(indexes)][:3] == [
        "241, at most 240: MISSED", "0.5, at most 0.6: holds", "4, at most 1.25: MISSED",
    ]  # fmt: skip
    assert list(report.table(indexes))[2].endswith("| 20 | 40 | no |")


def test_the_vibe_adapter_follows_its_config(monkeypatch):
    shutil.copytree(ROOT / "benchmarks/vibe", "vibe/algorithms/catalyst_lit")
    Path("vibe/algorithms/base").mkdir()
    Path("vibe/algorithms/base/module.py").write_text("class BaseANN: pass")
    monkeypatch.syspath_prepend(Path.cwd())
    (entry,) = yaml.safe_load((ROOT / "benchmarks/vibe/config.yml").read_text())["float"]["any"]
    (group,) = entry["run_groups"].values()
    adapter = getattr(importlib.import_module(f"{entry['module']}.module"), entry["constructor"])
    index = adapter("euclidean", group["args"]["fitted_recall"][0])
    index.fit(rows := np.load(SAMPLE / "base.npy")[:500, :32].astype(np.float32))
    for recall in group["query_args"]["recall"]:
        index.set_query_arguments(recall)
        assert index.query(rows[7], 3)[0] == 7 and len(index.query(rows[7], 100)) == 100


@pytest.mark.slow
def test_the_scale_benchmark_runs_on_a_small_set(sift):
    (data := Path("data/photos10m").absolute()).mkdir(parents=True)
    for name, rows in zip(("learn", "base", "query"), np.split(sift, [1200, 5900]), strict=True):
        np.save(data / f"{name}.npy", rows[:, :32].astype(np.uint8))
    done = python(
        "-m", "benchmarks.scale", "--data", data.parent, "--out", Path("out").absolute(), "--cells",
        64, "--method", "pca+trellis", "--counts", 1000, 30_000, cwd=ROOT,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    rows = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if line.strip()}
    assert all(
        float(rows[name][-1]) > 70 for name in ("ours", "OPQ,IVF16_HNSW32,PQ8", "IMI2x5,PQ8")
    )
    assert rows["defaults"][-1] == "100.0%" and float(rows["growth"][3]) > 2  # the files' size


@pytest.mark.slow
def test_the_labels_benchmark():
    labelled_files(documents=900)
    (folder := Path("data/medquad")).mkdir(parents=True)
    names = {
        "learn.npy": ["learn.npy"],
        "base.npy": ["base.npy"],
        "query.npy": ["query.npy", "dev.npy"],
    }
    names |= {"train_queries.npy": ["train.npy"], "pairs.txt": ["train.qrels"]}
    for name, copies in (names | {"qrels.txt": ["query.qrels", "dev.qrels"]}).items():
        for copy in copies:
            shutil.copy(name, folder / copy)
    places = "--data", Path("data").absolute(), "--out", Path("out").absolute()
    brief = "model.hidden=16", "optim.lr=0.02", "quantizer.codecs.opq.rounds=1"
    arguments = *places, "--bytes", 8, "--seeds", 1, "--set", *brief
    done = python("-m", "benchmarks.labels", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    cells = (re.split(r"  +", line) for line in done.stdout.splitlines()[5:])
    shares = {row[0]: float(row[-2]) for row in cells}
    assert len(shares) == 12 and shares["floats"] == 100
    assert shares["catalyst+trellis, MedQuAD's pairs"] > 150 > shares["catalyst+trellis"]
    assert shares["sign bits, rescored from int8"] == pytest.approx(100, abs=5)


def test_medquads_questions_are_split_by_their_subject():
    templates = "What is (are) {} ?", "Is {} inherited ?", "What are the symptoms of {} ?"
    questions = [template.format(f"illness {n}") for n in range(60) for template in templates]
    parts = split_questions([*questions, questions[0].upper()])
    subjects = [
        {row // 3 % 60 for rows in part.values() for row in rows} for part in parts.values()
    ]
    assert all(subjects) and sum(map(len, subjects)) == 60
    assert [0, 180] in [rows for part in parts.values() for rows in part.values()]


def test_a_subject_stays_in_one_part_however_it_is_punctuated():
    spellings = "alpha-beta's type {}", "Alpha beta, type {}", "alpha  beta' type{}"
    questions = [f"Is {name.format(n)} inherited ?" for n in range(60) for name in spellings]
    parts = split_questions(questions).values()
    subjects = [{row // 3 for rows in part.values() for row in rows} for part in parts]
    assert all(subjects) and sum(map(len, subjects)) == 60


@pytest.fixture
def tokens():
    """Write a folder like that of scripts/build_tokens.py. A question is its answer's first tokens."""
    documents = [own for own in topics.documents(400, dim=32) if len(own) >= 8]
    topics.write("base.parquet", documents)
    for part in ("train", "dev", "query"):
        topics.write(f"{part}.parquet", [own[:8] for own in documents[:40]])
    Path("query.qrels").write_text("".join(f"{n} 0 {n} 1\n" for n in range(40)))
    return Path().absolute()


def test_the_token_benchmarks_rows(tokens, monkeypatch):
    """fast-plaid's are left out, since it needs another torch."""
    monkeypatch.setattr(compare, "PQ_CELLS", 16)
    own = compare.Comparison(tokens, tokens / "out", "no Python")
    floats, signs, pq, ours = own.floats(1), own.signs(1), own.pq(4, 1), own.ours(64, 1, False)
    assert (floats["bytes"], floats["overlap"], floats["mrr"], signs["bytes"]) == (128, 100, 100, 4)
    assert 40 < min(signs["overlap"], pq["overlap"]) < ours["overlap"] < 100
    assert own.floats(2)["bytes"] < 70 and 10 < ours["bytes"] < 20
    assert building.build(tokens / "base.parquet", 2)[0] == 2 * own.tokens / 1e6


@pytest.mark.slow
def test_training_for_maxsim(tokens):
    settings = (
        "experiment=maxsim_loss dataset.with_queries=true model.hidden=32 model.dout=24 logger=csv"
    )
    settings += (
        " dataset.n_train=600 dataset.n_val_base=300 dataset.n_val_query=50 trainer.max_epochs=1"
    )
    settings += " methods=[catalyst+trellis+plain,pca+trellis] evaluation.quantizers=[]"
    places = f"dataset.folder={tokens}", f"hydra.run.dir={tokens / 'run'}"
    done = python(
        "train.py", "--config-dir", "benchmarks/tokens/conf", *settings.split(), *places, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    network, linear = (result["maxsim_overlap"] for result in metrics(tokens / "run")["results"])
    assert network > 0.35 and linear > 0.7  # chance: a fifth
    assert "train/maxsim_loss" in next(tokens.glob("run/csv/*/metrics.csv")).read_text()
