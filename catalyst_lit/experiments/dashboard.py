"""The W&B workspace for runs and sweeps. `summary.dashboard_summary` and the training log its keys."""

from __future__ import annotations

import wandb_workspaces.reports.v2 as wr
import wandb_workspaces.workspaces as ws

QUANTIZERS = ("lattice", "trellis", "opq", "sign")
METHODS = ("catalyst+lattice", "catalyst+lattice+rerank", "pca+lattice", "pca+trellis", "pq", "opq")
SETTINGS = {"lambda_koleo": "λ", "dout": "d_out", "r2": "r²"}
FIGURES = ("curves", "distances", "angles", "range", "lattice", "bits")
CURVES = {
    "Loss": ["train/loss", "train/rank_loss"],
    "Regularizer": ["train/koleo_loss", "train/regularizer_loss"],
    "Share of active triplets": ["train/active_triplets"],
    "Learning rate": ["train/lr"],
    "Validation recall@10": ["val/recall@10"],
    "Overlap of near and far distances": ["val/overlap"],
}


def _lines(title: str, keys: list[str]) -> wr.LinePlot:
    return wr.LinePlot(title=title, x="epoch", y=list(keys))


def _bars(title: str, keys: list[str]) -> wr.BarPlot:
    return wr.BarPlot(title=title, metrics=list(keys))


def _recall_against_settings(split: str) -> list[wr.ScatterPlot]:
    recall = wr.SummaryMetric(f"{split}/main/recall@10")
    return [
        wr.ScatterPlot(
            title=f"{split.title()} recall@10 by {name}", x=wr.SummaryMetric(key), y=recall
        )
        for key, name in SETTINGS.items()
    ]


def _parallel_coordinates() -> wr.ParallelCoordinatesPlot:
    axes = SETTINGS | {"bits": "bits", "validation/main/recall@10": "recall@10"}
    columns = [
        wr.ParallelCoordinatesPlotColumn(wr.SummaryMetric(k), name) for k, name in axes.items()
    ]
    return wr.ParallelCoordinatesPlot(title="Trials", columns=columns)


def workspace(entity: str, project: str) -> ws.Workspace:
    """Return the workspace for that W&B project. Its `save` sends it to the server."""
    sections: dict[str, list] = {
        "Training": [_lines(title, keys) for title, keys in CURVES.items()],
        "Recall by quantizer": [
            _lines("Validation recall@10", [f"val/{name}/recall@10" for name in QUANTIZERS]),
            _bars("In the best epoch", [f"best/val/{name}/recall@10" for name in QUANTIZERS]),
            _bars("Test recall@10", [f"test/{method}/recall@10" for method in METHODS]),
        ],
        "Sweeps": [
            *_recall_against_settings("validation"),
            *_recall_against_settings("test"),
            _parallel_coordinates(),
        ],
        "Results": [wr.WeavePanelSummaryTable(table_name=name) for name in ("results", "trials")],
        "Figures": [wr.MediaBrowser(media_keys=[f"figures/{name}"]) for name in FIGURES],
    }
    return ws.Workspace(
        entity=entity,
        project=project,
        name="catalyst-lit",
        sections=[
            ws.Section(name=name, panels=own, is_open=True) for name, own in sections.items()
        ],
    )
