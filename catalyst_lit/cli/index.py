"""catalyst-index: the command line. What each command does is in actions.py."""

from __future__ import annotations

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

from catalyst_lit.cli.errors import command

EXAMPLES = {
    "plan": "catalyst-index plan vectors.npy --metric cosine",
    "build": "catalyst-index build vectors.npy -o my.index --recall 0.95",
    "add": "catalyst-index add my.index more.npy",
    "upsert": "catalyst-index upsert my.index changed.npy --ids ids.txt",
    "remove": "catalyst-index remove my.index doc-7 doc-12",
    "update": """catalyst-index update docs/ doc-7 --payload '{"seen": true}'""",
    "find": "catalyst-index find docs/ --limit 100 --after doc-7",
    "backup": "catalyst-index backup docs/ -o copy/",
    "export": "catalyst-index export docs/ -o rows.parquet",
    "merge": "catalyst-index merge first.index second.index -o both.index",
    "optimize": "catalyst-index optimize docs/",
    "search": "catalyst-index search my.index queries.npy -k 10 -o hits.csv",
    "info": "catalyst-index info my.index --json",
    "eval": "catalyst-index eval my.index queries.npy --base vectors.npy",
}
READ_OPTIONS = {
    "format": "the file's format, if its suffix does not say (npy, fvecs, csv, ...)",
    "key": "the array, column or field that holds the vectors; a.b if it is nested",
    "id_column": "the column or field of the ids, or none",
    "skip_columns": "columns that are not part of the vector (a,b), or none",
    "header": "whether a table's first row holds names",
    "delimiter": "between a table's cells: one character, or tab",
    "decimal": "the decimal mark: . or ,",
    "encoding": "of a text file that is not Unicode, such as cp1252",
}
METRICS = ("l2", "cosine", "ip")
# The help of the arguments that several commands share.
VECTORS = "a file, a folder or a quoted glob"
IDS = "a text file with one id a line, in place of the file's own ids or the row numbers"
TYPES = "for a collection: the types of payload columns, as zip=text,price=number"
TEXT_FIELDS = "for a collection: the payloads' keys for keyword search, as title,text"
SHARDS = "write a folder of so many shards"
QUERIES = "a sample of real queries, if they differ from the vectors"
WHERE = """for a collection: only rows whose payloads pass, as '{"year": {"$gte": 2020}}'"""
METHOD = (
    "auto chooses among pca+trellis and kmeans+trellis (seconds), lsq+trellis and the "
    "catalyzers. Default: auto, or the paper's catalyst+lattice with a network's settings such as "
    "--epochs. With --run: a row of that run's table"
)
ON: dict[str, Any] = {"action": "store_true"}
OFF: dict[str, Any] = {"action": "store_false", "default": None}

Add = Callable[..., argparse.Action]  # a parser's add_argument


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError("give true or false")
    return text.lower() in ("true", "yes")


def _keys(text: str) -> list[str]:
    return [key.strip() for key in text.split(",") if key.strip()]


def _command(commands: Any, name: str, summary: str, reads: bool = True) -> Add:
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.epilog = f"example:\n  {EXAMPLES[name]}"
    parser.formatter_class, add = argparse.RawDescriptionHelpFormatter, parser.add_argument
    if name not in ("build", "plan", "merge"):
        add("index", help="an index file, a folder of shards, or a collection")
    add("--json", **ON, help="give the result as JSON")
    add("-q", "--quiet", **ON, help="show no progress")
    if name in ("plan", "search", "find", "info", "eval"):
        add("-o", "--output", help="write the result here, not to stdout")
    group = parser.add_argument_group("for ambiguous files")
    for option, text in READ_OPTIONS.items() if reads else ():
        kind = _flag if option == "header" else str
        group.add_argument(f"--{option.replace('_', '-')}", type=kind, help=text)
    return add


def _fit_options(add: Add, effect: str) -> None:
    add("vectors", help=VECTORS)
    add("--queries", help=QUERIES)
    add("--metric", choices=METRICS, help="default: l2")
    add("--recall", type=float, help=f"the share of the true ten nearest to find. {effect}")
    add("--rows", dest="expected_rows", type=int, metavar="N", help="that the index will hold")
    add("--seed", type=int, help="default: 0")


def _search_options(add: Add, needs_queries: bool = True) -> None:
    # With nargs="?", argparse would refuse the file after a flag.
    add("queries", help=VECTORS).required = needs_queries
    add("--recall", type=float, help="after a build with --recall: a lower one is faster")
    add("--nprobe", type=int, help="inverted lists to scan: more is slower and finds more")
    add("--shortlist", type=int, help="how many codes to order again")


def _ray_options(add: Add) -> None:
    add("--ray-address", help="for shards: a Ray cluster to spread the work over")
    add("--workers", type=int, help="for shards: start a local Ray with so many CPUs")


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="catalyst-index",
        description="Store vectors in a few bytes each, and search them.",
        epilog="examples:\n  " + "\n  ".join(EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    new_command = functools.partial(_command, parser.add_subparsers(dest="action", required=True))

    add = new_command("plan", "Show within a minute what each size of code would find.")
    _fit_options(add, "Shows what build would choose for it")
    add("--bytes", type=int, nargs="+", help="the sizes to measure (default: by the dimension)")

    add = new_command("build", "Train on a file of vectors and index all of them.")
    _fit_options(add, "It chooses the rest. Default: 0.95, without --bits and --method")
    add("-o", "--output", required=True, help="the index file to write")
    add("--collection", **ON, help="write a collection, with a table's other columns as payloads")
    add("--ids", help=IDS)
    add("--types", help=TYPES)
    add("--text-fields", type=_keys, help=TEXT_FIELDS)
    add("--bits", type=int, help="for a vector, in place of a recall (default with --method: 64)")
    add("--method", help=METHOD)
    add(
        "--pooling",
        type=float,
        help="for Parquet with a list of vectors in each row: keep 1 in so many",
    )
    add("--dout", type=int, help="the quantizer's dimension (default: from the data)")
    add("--epochs", type=int, help="default: what takes a few minutes")
    add("--no-decoder", dest="decoder", **OFF, help="train no re-ranking network")
    add("--no-refine", dest="refine", **OFF, help="store the nearest point: faster, less recall")
    add("--run", help="use the model of this train.py run, and do not train")
    add("--ivf", **ON, help="use inverted lists, as many as suit the count of rows")
    add("--cells", type=int, help="use inverted lists, this many")
    add("--sharded", **ON, help="encode the files one by one; -o is a folder of shards")
    add("--shards", type=int, help=SHARDS)
    add("--take-ids", **ON, help="for shards: keep the ids that the files hold")
    _ray_options(add)

    for name, effect in {"add": "", "upsert": ", in the place of any that have their ids"}.items():
        add = new_command(name, f"Add a file of vectors to an index{effect}.")
        add("vectors", help=VECTORS)
        add("--ids", help=IDS)
        add("--types", help=TYPES)

    for name, what in {"remove": "the vectors", "update": "the payloads of rows"}.items():
        add = new_command(name, f"{name.title()} {what} that have some ids.", reads=False)
        add("id", nargs="*", help="an id")
        add("--ids", metavar="FILE", help="a text file with one id a line")
        add("--encoding", help=READ_OPTIONS["encoding"])
        add("--where", metavar="JSON", help=WHERE)
    add("--payload", metavar="JSON", help="the fields to merge into each")
    add("--unset", metavar="KEY", action="append", default=[], help="a field to remove")

    add = new_command("find", "List a collection's ids, as CSV.", reads=False)
    add("--where", metavar="JSON", help=WHERE)
    add("--count", **ON, help="give only the number of all that pass")
    add("--limit", type=int, help="the size of a page, in the order of the ids")
    add("--after", metavar="ID", help="the last id of the page before")

    for name, place in {"backup": "a new folder", "export": "a Parquet file"}.items():
        add = new_command(name, f"Copy a collection, also one in use, to {place}.", reads=False)
        add("-o", "--output", required=True, help=place)

    add = new_command("optimize", "Fit or compact a collection now.", reads=False)
    add("--recall", type=float, help="the collection's recall from now on")
    add("--text-fields", type=_keys, help=TEXT_FIELDS)

    add = new_command("merge", "Join indexes that share a model.", reads=False)
    add("indexes", nargs="+", help="index files, or folders of shards")
    add("-o", "--output", required=True, help="the index to write")
    add("--shards", type=int, help=SHARDS)

    add = new_command(
        "search", "Find each query's nearest vectors, as CSV: query,rank,id,distance."
    )
    _search_options(add, needs_queries=False)
    add("--text", action="append", help="for a collection: keywords, alone or once for each query")
    add("--max-distance", type=float, help="for a collection: leave out the hits beyond it")
    add("--group-by", metavar="KEY", help="for a collection: one hit for each value of this key")
    add("-k", type=int, help="results for each query (default: 10, or all within --radius)")
    add("--radius", type=float, help="find all that lie below this distance")
    add("--ids", "--filter", metavar="FILE", help="search only among these ids, one on each line")
    add("--where", metavar="JSON", help=WHERE)
    add("--rerank", metavar="VECTORS", help="order the shortlist by these original vectors")
    add("--rerank-ids", metavar="FILE", help="the ids of those vectors, one on each line")
    add("--no-decoder", dest="decoder", **OFF, help="skip the re-ranking network")
    _ray_options(add)

    new_command("info", "Check an index and describe it.", reads=False)

    add = new_command("eval", "Measure recall and speed beside Faiss, on your own queries.")
    _search_options(add)
    add("--base", required=True, help="the vectors that the index holds, for the true neighbours")
    add("--ids", help="the ids that were given with them")
    add("--rerank", nargs="?", const=True, metavar="BASE", help="also re-rank by --base")
    codecs = "pq, opq, pq4fs, rq, lsq, prq, plsq, rabitq, eden, turboquant"
    add("--peers", default="pq,pq4fs", help=f"of {codecs} (default: pq,pq4fs)")
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    args = make_parser().parse_args(arguments)
    given = {name: getattr(args, name, None) for name in READ_OPTIONS}
    args.read = {name: value for name, value in given.items() if value is not None}
    with command(not args.quiet):
        from catalyst_lit.cli import actions

        actions.run(args)
