"""The size on disk of the light install, beside the full one. Each goes into an empty environment."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from benchmarks.common import ROOT, parser

MOST_SHARE = 0.1


def installed_bytes(*wanted: object) -> int:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, symlinks=True)
        pip = [
            sys.executable,
            "-m",
            "pip",
            "--python",
            f"{folder}/bin/python",
            "install",
            "--quiet",
        ]
        subprocess.run([*pip, *map(str, wanted)], check=True)
        files = (path for path in Path(folder).rglob("*") if not path.is_symlink())
        return sum(path.stat().st_size for path in files if path.is_file())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--torch", nargs="+", default=["torch"], help="what the full install asks pip for, in turn"
    )
    args = arguments.parse_args()
    light = installed_bytes(ROOT / "light")
    for torch in args.torch:
        full = installed_bytes(torch, ROOT)
        verdict = "holds" if light <= MOST_SHARE * full else "MISSED"
        print(
            f"light: {light / 1e6:,.0f} MB; full, with {torch}: {full / 1e6:,.0f} MB; "
            f"{light / full:.3f}, at most {MOST_SHARE}: {verdict}"
        )


if __name__ == "__main__":
    main()
