import csv
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Index
from catalyst_lit.cli.index import main
from tests.helpers import python, refused

RUN = "import sys; from catalyst_lit.cli.index import main; main(sys.argv[1:])"


@pytest.fixture(autouse=True)
def files(model, sift):
    model.save("model.safetensors")
    for name, rows in {
        "base": sift[:1000],
        "more": sift[1000:1100],
        "narrow": sift[:5, :9],
        "few": sift[:20],
    }.items():
        np.save(f"{name}.npy", rows)
    main(["build", "base.npy", "-o", "my.index", "--run", "model.safetensors", "-q"])


def output(command, capsys):
    capsys.readouterr()
    main(command.split())
    return capsys.readouterr().out


def test_build_add_search_info(capsys):
    built = json.loads(
        output(
            "build base.npy -o a.index --bits 32 --metric cosine --epochs 1 --ivf --json", capsys
        )
    )
    assert (built["count"], built["cells"]) == (1000, 25)
    main(["add", "a.index", "more.npy"])
    facts = json.loads(output("info a.index --json", capsys))
    assert [facts[key] for key in ("count", "dim", "bits", "metric", "format_version")] == [
        1100,
        128,
        32,
        "cosine",
        8,
    ]
    assert output("search a.index more.npy -k 3 -o hits.csv", capsys) == ""
    header, *hits = csv.reader(Path("hits.csv").read_text().splitlines())
    assert header == ["query", "rank", "id", "distance"]
    assert [hit[:2] for hit in hits[:4]] == [["0", "1"], ["0", "2"], ["0", "3"], ["1", "1"]]
    assert [int(hit[2]) for hit in hits] == Index.load("a.index").search(np.load("more.npy"), 3)[
        1
    ].ravel().tolist()


def test_rerank_and_a_large_k(capsys):
    hits = json.loads(output("search my.index few.npy -k 1 --rerank base.npy --json", capsys))
    assert hits == [{"query": q, "rank": 1, "id": q, "distance": 0} for q in range(20)]
    assert (
        len(output("search my.index few.npy -k 999999999999", capsys).splitlines()) == 1 + 20 * 1000
    )


def test_ids_stay_text(sift, capsys):
    words = ["=SUM(A1)", "+1", "-x", "@y", "007", "é;=z"]
    Path("words.vec").write_text(
        "".join(f"{w} {' '.join(map(str, row))}\n" for w, row in zip(words, sift, strict=False))
    )
    main(["build", "words.vec", "-o", "w.index", "--run", "model.safetensors"])
    main(["search", "w.index", "words.vec", "-k", "1", "-o", "hits.csv"])
    ids = [
        hit["id"] for hit in csv.DictReader(Path("hits.csv").read_text("utf-8-sig").splitlines())
    ]
    assert ids == ["'=SUM(A1)", "'+1", "'-x", "'@y", "007", "é;=z"]
    assert [
        hit["id"] for hit in json.loads(output("search w.index words.vec -k 1 --json", capsys))
    ] == words
    Path("ids.txt").write_text("\n".join(map(str, range(20))))
    main(["add", "w.index", "few.npy", "--ids", "ids.txt"])
    assert Index.load("w.index").ids.tolist()[-1] == "19"


def test_eval(capsys):
    results = json.loads(output("eval my.index more.npy --base base.npy --json", capsys))["results"]
    assert [r["method"] for r in results] == [
        "catalyst+lattice",
        "catalyst+lattice+rerank",
        "pq",
        "pq4fs",
    ]
    assert all(r["recall@10"] > 0.7 and r["queries_per_s"] > 0 for r in results)
    assert "queries/s" in output("eval my.index more.npy --base base.npy --peers pq4fs", capsys)


@pytest.mark.slow
def test_adds_at_once_lose_no_rows():
    with ThreadPoolExecutor(4) as pool:
        assert [
            r.returncode
            for r in pool.map(lambda _: python("-c", RUN, "add", "my.index", "base.npy"), range(4))
        ] == [0] * 4
    assert Index.load("my.index").ids.tolist() == list(range(5000))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build few.npy -o x.index", "at least 300"),
        ("build base.npy -o base.npy", "would overwrite"),
        ("build base.npy -o base.npy/x", "not a writable folder"),
        ("build base.npy -o x.index --run model.safetensors --bits 32", "bits"),
        ("add my.index narrow.npy", "narrow.npy has dimension 9"),
        ("add none.index base.npy", "none.index"),
        ("search my.index narrow.npy", "narrow.npy has dimension 9"),
        ("search my.index few.npy -k 0", "-k=0"),
        ("search my.index more.npy --rerank few.npy", "rerank has 20 rows"),
        ("info base.npy", "not a catalyst-lit index"),
        ("info .", "shards.json"),
        ("eval my.index few.npy --base more.npy", "more.npy (100 rows)"),
    ],
)
def test_refusals(command, message, capsys):
    assert message in refused(main, command.split(), capsys)
    assert len(Index.load("my.index")) == 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    ["--help", "build --help", "info my.index", "search my.index few.npy", "add my.index few.npy"],
)
def test_nothing_heavy_is_imported(arguments):
    done = python("-X", "importtime", "-c", RUN, *arguments.split())
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "catalyst_lit" in imported
    assert not imported & {"torch", "pytorch_lightning", "hydra", "wandb", "faiss"}
    assert "--help" not in arguments or "catalyst-index build vectors.npy" in done.stdout


@pytest.mark.slow
def test_importing_the_package_imports_nothing_else():
    assert (
        python("-c", "import sys, catalyst_lit; print('numpy' in sys.modules)").stdout == "False\n"
    )


def write_table(name, rows, ids):
    lines = (f'{i},{len(row)},"{row}"\n' for i, row in zip(ids, rows.tolist(), strict=True))
    Path(name).write_text("id,n_tokens,embedding\n" + "".join(lines))


def test_build_and_add_say_what_they_read(sift, capsys):
    write_table("a.csv", sift[:30], range(500, 530))
    main(["build", "a.csv", "-o", "a.index", "--run", "model.safetensors"])
    assert capsys.readouterr().err.splitlines()[0] == (
        "Read a.csv: 30 rows of dimension 128, from the column 'embedding'. Ids: from the column 'id'."
    )
    main(["add", "a.index", "few.npy"])
    assert (
        "few.npy: 20 rows of dimension 128. Ids: the numbers of the rows."
        in capsys.readouterr().err
    )


def test_an_option_must_serve_one_of_the_files(sift, capsys):
    write_table("a.csv", sift[:1000], range(1000))
    assert output("search my.index few.npy --rerank a.csv --key embedding -k 1", capsys)
    for command in ("add my.index few.npy", "search my.index few.npy --rerank base.npy"):
        assert "leave out the option key" in refused(main, [*command.split(), "--key", "x"], capsys)


def test_rerank_ids_from_a_file(sift, capsys, monkeypatch):
    monkeypatch.setenv("HOME", str(Path().absolute()))
    np.save("turned.npy", sift[:1000][::-1])
    Path("ids.txt").write_text("\n".join(map(str, reversed(range(1000)))))
    search = "search ~/my.index few.npy -k 1 --json"
    hits = json.loads(output(f"{search} --rerank turned.npy --rerank-ids ~/ids.txt", capsys))
    assert [(hit["id"], hit["distance"]) for hit in hits] == [(i, 0) for i in range(20)]
    assert "--rerank-ids" in refused(main, [*search.split(), "--rer", "turned.npy"], capsys)
    assert "Give both" in refused(main, [*search.split(), "--rerank-ids", "ids.txt"], capsys)
