"""A collection beside Chroma, LanceDB and sqlite-vec; its writes and opening; the recall it serves.

Run it after `scripts/build_dictionary.py 384` and `pip install chromadb lancedb sqlite-vec apsw`.
It keeps the stores that it has built, and the baselines' best settings. Linux only.
With --medquad, which takes the input of `scripts/build_medquad.py`, it also scores the hybrid search.
"""

from __future__ import annotations

from importlib import metadata
from pathlib import Path

from benchmarks.common import parser
from benchmarks.stores import growing, hybrid, recall, serving
from benchmarks.stores.kinds import PACKAGES, STORES
from catalyst_lit import CatalystError
from catalyst_lit.cli.errors import command
from catalyst_lit.runtime import describe_machine

PARTS = ("serving", "hybrid", "growing", "recall")


def _versions(stores: list[str]) -> dict[str, str]:
    wanted = [package for name in stores for package in PACKAGES.get(name, ())]
    try:
        return {package: metadata.version(package) for package in wanted}
    except metadata.PackageNotFoundError:
        raise CatalystError(f"Run `pip install {' '.join(wanted)}`, or give --stores.") from None


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--stores", nargs="+", choices=STORES, default=list(STORES))
    arguments.add_argument("--data", type=Path, default=Path("data"))
    arguments.add_argument("--medquad", type=Path, metavar="PAIRS")
    arguments.add_argument("--out", type=Path, default=Path("outputs/collection"))
    arguments.add_argument("--rows", type=int, default=100_000)
    arguments.add_argument("--many-rows", type=int, default=1_000_000, help="for growing")
    arguments.add_argument("--queries", type=int, default=300, help="to tune, and as many to time")
    arguments.add_argument("--writes", type=int, default=3000, help="in each of five rounds")
    args = arguments.parse_args()
    with command(False):
        if not ((data := args.data / "dictionary") / "query.json").is_file():
            raise CatalystError(
                f"{data / 'query.json'} is missing. Run: python scripts/build_dictionary.py 384 {data}"
            )
        stores = args.stores if "serving" in args.parts else []
        facts = describe_machine() | _versions(stores + ["LanceDB"] * ("hybrid" in args.parts))
    print(", ".join(f"{name} {value}" for name, value in facts.items()), flush=True)
    if "serving" in args.parts:
        serving.compare(args.stores, data, args.out, args.rows, args.queries)
    if "hybrid" in args.parts:
        hybrid.compare_time(data, args.out, args.rows, args.queries)
    if "hybrid" in args.parts and args.medquad:
        hybrid.compare_quality(args.data / "medquad", args.medquad, args.out)
    if "growing" in args.parts:
        growing.compare(data, args.out, [args.rows, args.many_rows], args.writes)
    if "recall" in args.parts:
        recall.compare(data, args.out, args.rows)


if __name__ == "__main__":
    main()
