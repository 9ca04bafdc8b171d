"""catalyst-index: the command line. What each command does is in the other index_ files."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from typing import Any

from catalyst_lit.cli.errors import command
from catalyst_lit.cli.index_wording import reworded

EXAMPLES = {
    "plan": "catalyst-index plan vectors.npy --metric cosine",
    "build": "catalyst-index build vectors.npy -o my.index --recall 0.95",
    "add": "catalyst-index add my.index more.npy",
    "upsert": "catalyst-index upsert my.index changed.npy --ids ids.txt",
    "remove": "catalyst-index remove my.index doc-7 doc-12",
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
# argparse took these for options of search, until another started the same way.
SHORTENED = {
    "rerank": ("--re", "--rer", "--rera", "--reran"),
    "ray_address": ("--ra",),
    "id_column": ("--i", "--id"),
    "format": ("--f",),
    "workers": ("--w",),
}
METRICS = ("l2", "cosine", "ip")
VECTORS = "a file, a folder or a quoted glob"


def _flag(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError("give true or false")
    return text.lower() in ("true", "yes")


def _command(commands: Any, name: str, summary: str, reads: bool = True) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=f"example:\n  {EXAMPLES[name]}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )  # fmt: skip
    if name not in ("build", "plan", "merge"):
        parser.add_argument("index", help="an index file, a folder of shards, or a collection")
    parser.add_argument("--json", action="store_true", help="give the result as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    if name not in ("build", "add", "upsert", "remove", "merge", "optimize"):
        parser.add_argument("-o", "--output", help="write the result here, not to stdout")
    if reads:
        group = parser.add_argument_group("for ambiguous files")
        for option, text in READ_OPTIONS.items():
            group.add_argument(
                f"--{option.replace('_', '-')}",
                help=text,
                type=_flag if option == "header" else str,
            )
    return parser


def _ray_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ray-address", help="for shards: a Ray cluster to spread the work over")
    parser.add_argument(
        "--workers", type=int, help="for shards: start a local Ray with so many CPUs"
    )


def _recall_options(parser: argparse.ArgumentParser, effect: str) -> None:
    parser.add_argument(
        "--recall",
        type=float,
        help=f"the share of the true ten nearest to find, such as 0.95. {effect}",
    )
    parser.add_argument(
        "--rows", dest="expected_rows", type=int, metavar="N",
        help="how many the index will hold, to size it for (default: those of the file)",
    )  # fmt: skip


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="catalyst-index",
        description="Store vectors in a few bytes each, and search them.",
        epilog="examples:\n  " + "\n  ".join(EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="action", required=True)
    ids_help = "a text file with one id a line, in place of the file's own ids or the row numbers"

    types_help = "for a collection: the types of payload columns, as zip=text,price=number"
    shards_help = "write a folder of so many shards"
    queries_help = "a sample of real queries, if they differ from the vectors"
    recall_help = "for an index that was built with --recall: a lower one is faster"
    where_help = (
        """for a collection: only rows whose payloads pass, as '{"year": {"$gte": 2020}}'"""
    )

    plan = _command(commands, "plan", "Show within a minute what each size of code would find.")
    plan.add_argument("vectors", help=VECTORS)
    plan.add_argument("--queries", help=queries_help)
    plan.add_argument("--metric", choices=METRICS, default="l2", help="default: l2")
    plan.add_argument(
        "--bytes", type=int, nargs="+", help="the sizes to measure (default: by the width)"
    )
    _recall_options(plan, "Shows what build would choose for it")
    plan.add_argument("--seed", type=int, default=0, help="draws the sample (default: 0)")

    build = _command(commands, "build", "Train on a file of vectors and index all of them.")
    build.add_argument("vectors", help=VECTORS)
    build.add_argument("-o", "--output", required=True, help="the index file to write")
    build.add_argument(
        "--collection", action="store_true",
        help="-o is the folder of a collection, which keeps a table's other columns as payloads",
    )  # fmt: skip
    build.add_argument("--c", dest="cells", type=int, help=argparse.SUPPRESS)  # as in SHORTENED
    build.add_argument("--ids", help=ids_help)
    build.add_argument("--types", help=types_help)
    _recall_options(build, "It chooses the rest. Default: 0.95, without --bits and --method")
    build.add_argument(
        "--bits", type=int, help="for each vector, in place of a recall (default with --method: 64)"
    )
    build.add_argument("--metric", choices=METRICS, help="default: l2")
    build.add_argument(
        "--method",
        help="auto chooses for your vectors, among pca+trellis (fits in seconds), lsq+trellis, "
        "kmeans+trellis and the catalyzers. Default: auto, or the paper's catalyst+lattice with "
        "a network's settings such as --epochs. With --run: a row of that run's table",
    )
    build.add_argument("--queries", help=queries_help)
    build.add_argument("--dout", type=int, help="the quantizer's width (default: from the data)")
    build.add_argument("--epochs", type=int, help="default: what takes a few minutes")
    build.add_argument("--seed", type=int, help="default: 0")
    build.add_argument(
        "--no-decoder",
        dest="decoder",
        action="store_false",
        default=None,
        help="train no re-ranking network",
    )
    build.add_argument(
        "--no-refine",
        dest="refine",
        action="store_false",
        default=None,
        help="store the nearest point: faster to add, less recall",
    )
    build.add_argument("--run", help="use the model of this train.py run, and do not train")
    build.add_argument(
        "--ivf",
        action="store_true",
        help="use inverted lists, sized from the count; a trellis then codes residuals, for more recall",
    )
    build.add_argument("--cells", type=int, help="use inverted lists, this many")
    build.add_argument(
        "--sharded",
        action="store_true",
        help="encode the files one by one; -o is a folder of shards",
    )
    build.add_argument("--shards", type=int, help=shards_help)
    # argparse took these for --sharded, until --shards started the same way.
    build.add_argument(
        "--sh", "--sha", "--shar", "--shard", dest="sharded", action="store_true",
        help=argparse.SUPPRESS,
    )  # fmt: skip
    build.add_argument(
        "--take-ids",
        dest="own_ids",
        action="store_true",
        help="for shards: keep the ids that the files hold",
    )
    _ray_options(build)

    for name, effect in {"add": "", "upsert": ", in the place of any that have their ids"}.items():
        add = _command(commands, name, f"Add a file of vectors to an index{effect}.")
        add.add_argument("vectors", help=VECTORS)
        add.add_argument("--ids", help=ids_help)
        add.add_argument("--types", help=types_help)

    remove = _command(commands, "remove", "Remove the vectors that have some ids.", reads=False)
    remove.add_argument("id", nargs="*", help="an id")
    remove.add_argument("--ids", metavar="FILE", help="a text file with one id a line")
    remove.add_argument("--encoding", help=READ_OPTIONS["encoding"])
    remove.add_argument("--where", metavar="JSON", help=where_help)

    optimize = _command(commands, "optimize", "Fit or compact a collection now.", reads=False)
    optimize.add_argument("--recall", type=float, help="the collection's recall from now on")

    merge = _command(commands, "merge", "Join indexes that share a model.", reads=False)
    merge.add_argument("indexes", nargs="+", help="index files, or folders of shards")
    merge.add_argument("-o", "--output", required=True, help="the index to write")
    merge.add_argument("--shards", type=int, help=shards_help)

    search = _command(
        commands, "search", "Find each query's nearest vectors, as CSV: query,rank,id,distance."
    )
    search.add_argument("queries", help=VECTORS)
    search.add_argument(
        "-k", type=int, help="results for each query (default: 10, or all within --radius)"
    )
    search.add_argument("--radius", type=float, help="find all that lie below this distance")
    search.add_argument(
        "--ids", "--filter", metavar="FILE", help="search only among these ids, one on each line"
    )
    search.add_argument(
        "--nprobe", type=int, help="inverted lists to scan: more is slower and finds more"
    )
    search.add_argument("--where", metavar="JSON", help=where_help)
    search.add_argument("--recall", type=float, help=recall_help)
    search.add_argument(
        "--rerank", metavar="VECTORS", help="order the shortlist by these original vectors"
    )
    for option, shortened in SHORTENED.items():
        kind = int if option == "workers" else str
        search.add_argument(*shortened, dest=option, type=kind, help=argparse.SUPPRESS)
    search.add_argument(
        "--rerank-ids", metavar="FILE", help="the ids of those vectors, one on each line"
    )
    search.add_argument("--shortlist", type=int, help="how many codes to order again")
    search.add_argument(
        "--no-decoder", dest="decoder", action="store_false", help="skip the re-ranking network"
    )
    _ray_options(search)

    _command(commands, "info", "Check an index and describe it.", reads=False)

    evaluate = _command(
        commands, "eval", "Measure recall and speed beside Faiss, on your own queries."
    )
    evaluate.add_argument("queries", help=VECTORS)
    evaluate.add_argument(
        "--base", required=True, help="the vectors that the index holds, for the true neighbours"
    )
    evaluate.add_argument("--ids", help="the ids that were given with them")
    evaluate.add_argument("--recall", type=float, help=recall_help)
    evaluate.add_argument("--nprobe", type=int, help="inverted lists to scan")
    evaluate.add_argument(
        "--rerank",
        nargs="?",
        const=True,
        metavar="BASE",
        help="also order the shortlist by the vectors of --base",
    )
    evaluate.add_argument("--shortlist", type=int, help="how many codes to order again")
    evaluate.add_argument("--s", dest="skip_columns", help=argparse.SUPPRESS)  # as in SHORTENED
    evaluate.add_argument(
        "--peers",
        default="pq,pq4fs",
        help="of pq, opq, pq4fs, rq, lsq, prq, plsq, rabitq, eden, turboquant (default: pq,pq4fs)",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> None:
    args = make_parser().parse_args(arguments)
    args.read = {
        name: value for name in READ_OPTIONS if (value := getattr(args, name, None)) is not None
    }
    with command(not args.quiet, reworded):
        from catalyst_lit.cli import index_actions

        index_actions.run(args)
