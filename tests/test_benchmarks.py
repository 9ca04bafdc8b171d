from pathlib import Path

from tests.helpers import ROOT, SIZES, python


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


def test_the_speed_benchmark_measures_every_case():
    arguments = ["--codes", 3000, "--queries", 20, "--bytes", 8, "--parts", "trellis"]
    done = python("-m", "benchmarks.speed", *arguments, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("holds") + done.stdout.count("MISSED") == 5
