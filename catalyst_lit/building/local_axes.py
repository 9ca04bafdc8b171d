"""Fitting kmeans+trellis: a mixture with local axes, after the principal axes of all rows."""

from __future__ import annotations

import numpy as np

from catalyst_lit.building.axes import root_of
from catalyst_lit.building.choosing import best_model
from catalyst_lit.building.linear import AXES_PER_BIT, LinearFit, bonuses_for
from catalyst_lit.building.mixture import fit_mixture
from catalyst_lit.quantizers.trellis.tables import MAX_DIM
from catalyst_lit.search.model import LinearModel, Model, Shortcuts
from catalyst_lit.training.training_data import TrainingData

QUERY_POWERS = 0.75, 1.5  # above those of weighting.py, since encoding does not weigh the error
QUERIES = 500  # that choose among the variants. Each is projected on every basis
LEAST_SPREAD = 0.1  # of their common length. Rows with less owe it to an offset, which is taken off
LEAST_DIM = 384  # of the principal axes that are kept. The time of a fit grows with its cube


def with_local_axes(linear: LinearFit, data: TrainingData, bits: int, cells: int | None) -> Model:
    """Return the best on validation of the ways to weigh and to scale one fitted mixture."""
    if linear.spread < LEAST_SPREAD * (linear.length or 0) and data.space.metric != "cosine":
        linear = linear.unscaled()
    dim = min(len(linear.axes.vectors), MAX_DIM, max(LEAST_DIM, round(AXES_PER_BIT * bits)))
    axes = linear.axes.first(dim, not linear.centred)
    network, head, bonuses = linear.network(axes), None, None
    if cells:
        head = linear.cells(cells).heads[0].turned(axes, *linear.to_outputs(network))
        bonuses = bonuses_for(head, network, linear.some) if data.space.metric == "ip" else None
    fitted = fit_mixture(network, data, bits, head)
    shortcuts, report = Shortcuts(integer_catalyzer=bool(cells)), {"train_rows": fitted.rows}
    weightings: list[np.ndarray | None] = [None]
    if linear.asked or data.space.metric == "ip":  # products grow along the rows' own mean too
        own = linear.axes.moments(linear.centred)
        moments = linear.asked.moments(linear.axes, linear.centred) if linear.asked else own
        weightings += [root_of(axes @ moments @ axes.T, power) for power in QUERY_POWERS]
    codes = []
    for weights in weightings:
        code = fitted.code(bits, weights).with_settings(bonuses=bonuses)
        codes += [code] if linear.length else []
        codes += [code.with_settings(lengths=None)] if data.space.metric != "cosine" else []
    models = [
        LinearModel(network, c, data.space, report=report, shortcuts=shortcuts) for c in codes
    ]
    return best_model(models, linear.task.smaller(QUERIES)).model if len(models) > 1 else models[0]
