"""Every example in the README and in docs/ runs, at a small size."""

import importlib.util
import re
import shlex
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from langchain_core.embeddings import DeterministicFakeEmbedding

from catalyst_lit.cli import index, sweep, train
from tests.helpers import ROOT, metrics, write_module
from tests.multivector.topics import write

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
SIZES = "n_train=300 n_val_base=150 n_val_query=30 n_base=300 n_query=30"
SMALL = (
    " ".join(f"dataset.{size}" for size in SIZES.split())
    + " trainer.max_epochs=1 evaluation.quantizers=[] quantizer.codecs.opq.rounds=1 figures=[] logger=csv"
    " ++quantizer.codecs.opq_wide.rounds=1 ++quantizer.codecs.lsq.rounds=1 ++quantizer.codecs.rq.train_beam=1"
).split()
# Other tests run these on a local stand-in. Here their config is only composed.
NEEDS_A_MACHINE = re.compile("trainer=gpu|trainer.devices|hydra/launcher")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.S)


def commands(page, *programs):
    joined = (block.replace("\\\n", "") for block in blocks(page, "bash"))
    lines = (line for block in joined for line in block.splitlines())
    split = (shlex.split(line, comments=True) for line in lines)
    return [words for words in split if not programs or set(programs) & set(words[:12])]


def pages_with(find):
    return sorted(page for page in PAGES if find(page))


@pytest.fixture
def files(sift):
    """Make the files that the examples name, and return their variables."""
    Path("parts").mkdir()
    named = {"vectors": sift[:600], "queries": sift[:5], "more": sift[600:602], "all": sift[:1200]}
    named |= {"parts/0": sift[:300], "parts/1": sift[300:600], "deep": sift[:600, :96]}
    named |= {"learn": sift[:600], "answers": sift[600:900]}
    named |= {"questions": sift[600:630] + 1, "asked": sift[630:900] + 1}
    Path("qrels.txt").write_text("".join(f"{n} 0 {n} 1\n" for n in range(30)))
    Path("pairs.txt").write_text("".join(f"{n} 0 {n + 30} 1\n" for n in range(270)))
    for block in blocks("extending.md", "python"):
        if module := re.match(r"# (\w+)\.py\n", block):
            write_module(module[1], block)
    for name, rows in named.items():
        np.save(f"{name}.npy", rows)
    Path("ids.txt").write_text("3\n4\n")
    columns = {"id": [f"doc-{n}" for n in range(400)], "embedding": list(sift[:400])}
    columns |= {"year": [2019, 2021] * 200, "lang": ["en", "de"] * 200}
    columns["title"] = [f"Mars, part {n}" for n in range(400)]
    pq.write_table(pa.table(columns), "articles.parquet")
    shutil.copytree(ROOT / "examples/conf", "examples/conf")
    embeddings = DeterministicFakeEmbedding(size=16)
    documents = np.split(sift[:600] / 512, 100)
    write("documents.parquet", documents), write("questions.parquet", documents[:5])
    return {
        "vectors": sift[:600],
        "queries": sift[:5],
        "embeddings": embeddings,
        "documents": documents,
    }


@pytest.mark.parametrize("page", pages_with(lambda page: blocks(page, "python")))
def test_python_examples(page, files):
    for block in blocks(page, "python"):
        exec(block, files)
        if "ids = " in block and "distances" in block:  # the queries are the first five vectors
            assert {0, 1, 2, 3, 4} <= set(np.ravel(files["ids"]).tolist())
    if "hits" in files:
        assert [hit.id for hit in files["hits"]] == ["b"]
        moved = files["Collection"]("docs-2/", create=False)
        assert [(row.id, len(row.vector)) for row in moved.rows()] == [("b", 16)]
        assert files["retriever"].invoke("Mars")[0].metadata == {"year": 2021}


@pytest.mark.parametrize("page", pages_with(lambda page: commands(page, "catalyst-index")))
def test_index_commands(page, files, capsys):
    for words in commands(page, "catalyst-index"):
        index.main(words[1:])
        printed = capsys.readouterr().out
        if words[1] == "search" and "--json" not in words:
            hits = Path("hits.csv").read_text() if "-o" in words else printed
            assert hits.splitlines()[1].startswith("0,1,0,")


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with(lambda page: commands(page, "train.py", "sweep.py")))
def test_training_commands(page, files, capsys):
    for words in commands(page, "train.py", "sweep.py"):
        at = next(n for n, word in enumerate(words) if word in ("train.py", "sweep.py"))
        main, own = {"train.py": train, "sweep.py": sweep}[words[at]].main, words[at + 1 :]
        if NEEDS_A_MACHINE.search(" ".join(own)):
            main([*own, "--cfg", "job"])
            assert "lambda_koleo" in capsys.readouterr().out
            continue
        small = [] if "resume=" in own[0] + own[-1] else list(SMALL)
        if "dataset=deep1m" in own:  # in the place of the download
            small += [f"dataset.{part}=deep.npy" for part in ("learn", "base", "query")]
        if "sweep=table3" in own:
            small += ["model.dout=24,32", "loss.lambda_koleo=0.02"]
        if "table2" in own[-1]:
            small += ["repeat.seeds=2", "repeat.bits=[32]"]
        keys = {word.partition("=")[0] for word in own}
        main([*own, *(word for word in small if word.partition("=")[0] not in keys)])
        folder = Path(re.findall("(?:Run|Sweep) folder: (.+)", capsys.readouterr().out)[-1])
        results = metrics(folder / "winner" if main is sweep.main else folder)["results"]
        assert results[0]["recall@100"] > 0.6, words  # chance: a third


@pytest.mark.parametrize("page", pages_with(commands))
def test_other_commands_name_what_exists(page):
    """These install or take hours. CI runs the first kind, and test_benchmarks.py the second."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for words in commands(page):
        match words:
            case ["make", target, *_]:
                assert f"\n{target}:" in (ROOT / "Makefile").read_text()
            case ["python", "-m", module, *arguments]:
                source = Path(importlib.util.find_spec(module).origin).read_text()
                assert all(f'"{word}"' in source for word in arguments if word.startswith("--"))
            case ["python", script, *_]:
                assert (ROOT / script).is_file()
            case ["pip", "install", first, *_]:
                assert set(re.findall(r"(?<=[\[,])\w+", first)) <= extras.keys()
            case _:
                assert words[0] in ("catalyst-index", "catalyst-dashboard", "torchrun", "srun", ".")


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links_and_files_exist(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        assert (folder / path).exists(), path
        headings = re.findall("^#+ (.+)", PAGES.get(Path(path).name or page, ""), re.M)
        anchors = {
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        }
        assert not anchor or anchor in anchors, anchor
    for name in re.findall(r"`([\w/]+\.py)`", PAGES[page]):
        assert (ROOT / name).exists() or any((ROOT / "catalyst_lit").rglob(name)), name
