"""The three kinds of index: flat codes, residual lists and two-stage codes.

Each packs vectors and plans a search in its own way, behind one interface. `kind_of` finds a
model's, so that no other code needs to ask what its codes are like.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.staged.calibration import LISTINGS_PER_ROW, CalibrationTable
from catalyst_lit.quantizers.staged.code import StagedCode
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import NO_ROWS
from catalyst_lit.search.store import Batch
from catalyst_lit.spec import RECALL_WITH_ONE_STAGE, refusal

PROMISED = "recall"  # its key in a model's report
# If the usual lists hold less than this share of the rows that they should, a search goes on until
# it has seen as many rows as a usual one does.
SPARSE = 0.7
THOROUGH_SHORTLIST = 512  # where every list is asked for; beside that scan, it costs little
USUAL_SHARE = 0.25  # of the calibration's rows. Among fewer, the lists' scores say too little
HARD_QUERY = 1.5  # times the rows that a usual query scans
DEEPER = 4  # times the effort, from one level of a search to the next


class Request(NamedTuple):
    k: int
    n_candidates: int  # of the shortlist
    nprobe: int  # at most the count of cells; 0 without any
    wanted: Any = None  # an IdFilter
    decode: bool = False  # order the shortlist again with the decoder
    early_stop: float = 0.0
    places: bool = False  # whether the caller needs them; never with `decode`
    cache_decoded: bool = False
    least_rows: int = 0  # more cells are probed until they hold so many that may be found
    usual_rows: int = 0  # that a usual query sees. Others may see more or fewer
    rescored: int = 0  # rows whose second stage is read, if that is more than `n_candidates`


class Results(NamedTuple):
    """A search's results, as (nq, k) arrays, nearest first. A label of -1 marks padding."""

    distances: np.ndarray
    labels: np.ndarray
    places: np.ndarray | None  # as `Snapshot.codes_at` takes them


class Budget(NamedTuple):
    """The effort that a search may spend, and the rows that it covers. A setting of None asks for the default."""

    cells: Cells | None
    rows: int  # that the index holds
    passing: int  # of those, the most that the filter may pass
    share: float  # of the stored rows that it passes
    nprobe: int | None = None
    recall: float | None = None
    shortlist: int | None = None


class FlatCodes:
    """The kind whose codes each hold a whole vector, so that a scan ranks exactly. `partition()` may add lists."""

    stages = 1
    is_exact = True  # the first k results of a wider search are then those of a search for k
    default_recall: float | None = None
    promised_recall: float | None = None  # `add` keeps it, if the model was fitted for a recall

    def __init__(self, model: Model) -> None:
        self.model = model

    def pack(self, mapped: np.ndarray, cells: Cells | None) -> tuple[np.ndarray, Batch]:
        """Return the codes of mapped vectors, and what an index with those lists stores of them."""
        if cells is None:
            return (codes := self.model.encode(mapped)), self.batch_of(codes)
        codes = self.model.encode(mapped, outputs := self.model.embed(mapped))
        nearest = self.model.nearest_cells(cells, mapped, outputs, 1, queries=False)
        return codes, self.batch_of(codes)._replace(cells=nearest.ravel())

    def batch_of(self, codes: np.ndarray, spill: bool = True) -> Batch:
        """Return what an index stores of these codes, still without labels."""
        stored, cells = self.model.quantizer.split_cells(codes)
        return Batch(stored, NO_ROWS, cells)

    def check_recall(self, recall: float) -> None:
        raise refusal(RECALL_WITH_ONE_STAGE, f"search(recall={recall})")

    def plan(self, request: Request, budget: Budget) -> Request:
        """Narrow a `request` for every list to the lists that the budget allows."""
        if not (cells := budget.cells):
            return request
        nprobe, thinned = min(budget.nprobe or cells.default_nprobe, len(cells)), budget.share**0.5
        usual_rows = least_rows = 0
        if not budget.nprobe:
            usual_rows = nprobe * budget.rows // len(cells)
            least_rows = max(request.n_candidates, round(SPARSE * usual_rows * thinned))
        if request.wanted is not None:  # a filter thins out the lists, so it gets more of them
            nprobe = min(round(nprobe / thinned), len(cells))
            least_rows = max(least_rows, 2 * request.n_candidates)
        return request._replace(nprobe=nprobe, least_rows=least_rows, usual_rows=usual_rows)

    def usual_nprobe(self, request: Request, budget: Budget) -> int:
        """Count the lists that a planned request probes, if they are of the mean size."""
        return request.nprobe

    def needs_router(self, cells: Cells) -> bool:
        """Tell whether the engine must choose among these lists. The code's scanner may do so."""
        return True


class ResidualLists(FlatCodes):
    """The kind whose codes each hold what the centroid of their list leaves of the vector."""

    def pack(self, mapped: np.ndarray, cells: Cells | None) -> tuple[np.ndarray, Batch]:
        return super().pack(mapped, None)


class TwoStageCodes(FlatCodes):
    """A scan reads each code's first stage, and a shortlist is then scored with both.

    The fit has measured a calibration table, which gives the effort for each recall.
    """

    stages, is_exact = 2, False

    def __init__(self, model: Model, calibration: CalibrationTable) -> None:
        self.model, self.calibration, self.default_recall = model, calibration, calibration.recall
        if "expected_rows" in model.report:
            self.promised_recall = model.report.get(PROMISED, calibration.recall)

    def pack(self, mapped: np.ndarray, cells: Cells | None) -> tuple[np.ndarray, Batch]:
        return super().pack(mapped, None if cells and cells.residual else cells)

    def batch_of(self, codes: np.ndarray, spill: bool = True) -> Batch:
        stored, cells = self.model.quantizer.split_cells(codes)
        return Batch(stored, NO_ROWS, cells, self.model.quantizer.listings(codes, spill))

    def check_recall(self, recall: float) -> None:
        if recall > (highest := self.calibration.highest):
            raise CatalystError(
                f"recall={recall} is more than this index's codes reach, which is {highest}. "
                f"Ask for less, or fit with recall={recall}."
            )

    def plan(self, request: Request, budget: Budget) -> Request:
        table, (cells, _, passing, _, nprobe, recall, shortlist) = self.calibration, budget
        entry = table.entry_for(
            table.highest if nprobe else recall or table.recall, request.k, passing
        )
        thorough = THOROUGH_SHORTLIST if nprobe and nprobe >= request.nprobe else 0
        request = request._replace(rescored=shortlist or max(entry.shortlist, thorough))
        if cells and cells.residual and not nprobe:
            is_usual = passing >= USUAL_SHARE * table.rows and not request.wanted
            return scanning(request, entry.scanned, passing, is_usual)
        # The table knows nothing of the lists from partition(), so a recall probes them all.
        return request if recall else super().plan(request, budget)

    def usual_nprobe(self, request: Request, budget: Budget) -> int:
        cells, rows = len(budget.cells or ()), max(request.least_rows, request.usual_rows)
        return min(cells, max(request.nprobe, round(cells * rows / max(1, budget.rows))))

    def needs_router(self, cells: Cells) -> bool:
        return not cells.residual


def kind_of(model: Model) -> FlatCodes:
    if isinstance(code := model.quantizer, StagedCode):
        return TwoStageCodes(model, code.calibration)
    return FlatCodes(model) if code.cell_centres is None else ResidualLists(model)


def scanning(every_list: Request, scanned: int, count: int, is_usual: bool = True) -> Request:
    """Narrow a request on two-stage codes, so that a usual query scans so many of `count` rows.

    Under a filter or among far fewer rows than at the fit, the lists' scores do not tell which
    queries are easy. All then count as somewhat hard.
    """
    scanned = max(scanned if is_usual else round(HARD_QUERY * scanned), every_list.n_candidates)
    if LISTINGS_PER_ROW * scanned >= count:
        return every_list
    if not is_usual:
        return every_list._replace(nprobe=1, least_rows=scanned)
    return every_list._replace(nprobe=1, least_rows=every_list.n_candidates, usual_rows=scanned)
