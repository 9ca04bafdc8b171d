"""report.html: one page that needs no network, no script and no other file."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

from catalyst_lit.evaluation.tables import Table
from catalyst_lit.files import atomic_write, write_text

CAPTIONS = {
    "curves": "Losses and validation recall by epoch.",
    "moons": "Two moons in a disk, over a hexagonal lattice. KoLeo fills the cells; alone, it mixes the moons.",
    "distances": "Distances to the 1st and the 100th neighbour. Less overlap makes them easier to tell apart.",
    "angles": "Directions within two random planes. An even spread is the dashed circle.",
    "angles_by_lambda": "Directions of 8-dimensional outputs within two random planes, as KoLeo grows.",
    "bits": "Recall against code length; a catalyzer's curve keeps its width.",
    "lattice": "Atoms and points of the spherical lattice against its radius.",
    "range": "Range search: how many results one fixed radius returns for a given recall.",
}
STYLE = """
body{font:16px/1.5 system-ui,sans-serif;color:#1c2330;background:#fff;max-width:72rem;margin:0 auto;padding:1rem}
h1{font-size:1.6rem;overflow-wrap:anywhere}h2{font-size:1.1rem;margin-top:2rem;overflow-wrap:anywhere}
.scroll{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.3rem .7rem;text-align:right;white-space:nowrap;border-bottom:1px solid #dde1e8}
th:first-child,td:first-child{text-align:left;position:sticky;left:0;background:#fff}
.figures{display:grid;gap:1.5rem;grid-template-columns:repeat(auto-fit,minmax(min(100%,28rem),1fr))}
figure{margin:0}img{max-width:100%;max-height:19rem}figcaption{color:#556;font-size:.9rem}
pre{background:#f4f6f9;padding:.8rem;white-space:pre-wrap;overflow-wrap:anywhere;font-size:.85rem}
"""


def _table(table: Table) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in table.header)
    body = "".join(
        f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in table.rows
    )
    return f'<h2>{escape(table.title)}</h2><div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _figure(name: str, image: bytes) -> str:
    swept = f"Validation recall and overlap against {name.removeprefix('by_')}, at each trial's best epoch."
    caption, data = escape(CAPTIONS.get(name, swept)), base64.b64encode(image).decode()
    picture = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def _flat(settings: Any, prefix: str = "") -> str:
    if not isinstance(settings, Mapping) or not settings:
        settings = float(f"{settings:.6g}") if isinstance(settings, float) else settings
        text = settings if isinstance(settings, str) else json.dumps(settings, ensure_ascii=False)
        return f"{prefix[:-1]}: {text}" if prefix else text
    return "\n".join(_flat(value, f"{prefix}{key}.") for key, value in settings.items())


def write_figures(folder: Path, figures: Mapping[str, bytes]) -> dict[str, Path]:
    """Write each PNG to `folder`/figures/, and return where."""
    paths = {name: folder / "figures" / f"{name}.png" for name in figures}
    for name, path in paths.items():
        with atomic_write(path) as file:
            file.write(figures[name])
    return paths


def write_report(
    folder: Path,
    title: str,
    tables: Sequence[Table],
    figures: Mapping[str, bytes],
    facts: Mapping[str, Any],
) -> dict[str, Path]:
    """Write the report, with a section for each of `facts`, and return the paths of its images."""
    paths = write_figures(folder, figures)
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width,initial-scale=1">',
        f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1>",
        *map(_table, tables),
        "<h2>Figures</h2>" if figures else "",
        '<div class="figures">',
        *(_figure(name, image) for name, image in figures.items()),
        "</div>",
        *(
            f"<h2>{escape(name)}</h2><pre>{escape(_flat(value))}</pre>"
            for name, value in facts.items()
        ),
        "</html>\n",
    ]
    write_text(folder / "report.html", "\n".join(page))
    return paths
