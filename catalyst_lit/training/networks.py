"""Training one catalyzer, or one decoder, from rows and a recipe."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import math
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import PCA, RerankedLattice
from catalyst_lit.evaluation.recall import Task, recalls
from catalyst_lit.files import locked, write_error
from catalyst_lit.model.catalyzer import Catalyzer, Perceptron
from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers.base import Quantizer
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, OPQ
from catalyst_lit.quantizers.fixed import LatticeQuantizer, SignQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.lattice.counting import MAX_DIM, radius_for_bits
from catalyst_lit.search.model import Model
from catalyst_lit.training.callbacks.evaluation import ValidateRecall
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.callbacks.negatives import MineNegatives
from catalyst_lit.training.data import NeighbourDataModule, PairDataModule
from catalyst_lit.training.engine import Job, Log, Parts, run_job
from catalyst_lit.training.module import CatalyzerModule, DecoderModule
from catalyst_lit.training.recipe import ModelSettings, OptimSettings, Recipe
from catalyst_lit.vectors.arrays import fingerprint, map_blocks, sample

STATISTICS_ROWS = 50_000
FINE_DIMS_PER_BIT = 0.625
DECODER_WEIGHTS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
REFINEMENTS = (0.0, 0.5, 1.0)
DECODER_OPTIM = OptimSettings(lr=0.008, weight_decay=0.02, batch_size=512)


@dataclass(frozen=True)
class Bench:
    """What all the networks of a run train on and are validated on."""

    rows: np.ndarray  # float32
    validation: Task
    cache: Path | None = None
    inner_product: bool = False

    def __post_init__(self) -> None:
        if (self.rows.min(axis=0) == self.rows.max(axis=0)).all():
            raise CatalystError("All the training rows are the same vector. Give rows that differ.")

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.rows, self.validation.base, self.validation.queries)


class Storage(NamedTuple):
    """Where a network's checkpoint goes. In a `shared` folder each recipe has its own, locked."""

    folder: Path
    shared: bool = False


class Trained(NamedTuple):
    network: Network
    records: list[dict[str, float]]
    seconds: float
    best_epoch: int = 0
    best_recall: float = 0.0


def _digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def _run(job: Job, storage: Storage | None, log: Log | None) -> dict[str, Any]:
    if storage is None:
        return run_job(job, log)
    folder = storage.folder / _digest(job.key, job.trainer) if storage.shared else storage.folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    with locked(folder) if storage.shared else contextlib.nullcontext():
        return run_job(replace(job, checkpoint=folder / "last.ckpt"), log, replay=storage.shared)


def usable_douts(bits: int, din: int) -> list[int]:
    """The output widths worth trying: from 4 bits a dimension down to 1."""
    widths = sorted(
        {min(MAX_DIM, max(4, round(bits * share / 16))) for share in (4, 5, 6, 7, 8, 10, 12, 16)}
    )
    usable = [width for width in widths if radius_for_bits(width, bits)]
    if not usable:
        raise CatalystError(f"No lattice fits quantizer.bits={bits}. Use 8 bits or more.")
    return [width for width in usable if width <= din] or usable[:1]


def choose_dout(bench: Bench, bits: int) -> int:
    """The smallest width at which PCA + lattice is close to its best on validation.

    That takes seconds, and the trained catalyzer's best width lies there or a little below. On wide
    inputs PCA keeps gaining from more outputs where the catalyzer, which folds the other inputs
    into few, only loses precision. So a coarse width is tried only if it keeps half of the inputs.
    """
    task, scores, din = bench.validation.smaller(4000), {}, bench.rows.shape[1]
    usable = usable_douts(bits, din)
    widths = [w for w in usable if w <= FINE_DIMS_PER_BIT * bits or 2 * w >= din] or usable[:1]
    pca = PCA.train(bench.rows, widths[-1])
    for width in widths:
        project, lattice = pca.narrowed(width), SphereLattice.for_bits(width, bits)
        codes = map_blocks(lambda x: lattice.encode(project(x)), task.base)  # noqa: B023
        found = recalls(lattice.search(codes, project(task.queries), 10)[1], task.truth)
        scores[width] = found["recall@1"] + found["recall@10"]
    return next(width for width in widths if scores[width] >= 0.955 * max(scores.values()))


def _new_catalyzer(din: int, dout: int, model: ModelSettings) -> Catalyzer:
    return Catalyzer(din, dout, model.hidden, model.depth, model.skip, model.bfloat16)


def _validated_by(
    recipe: Recipe, dout: int, lattice: SphereLattice | None, rows: int
) -> dict[str, Quantizer]:
    """The quantizer that the network is for, then the others that are logged."""
    quantizers: dict[str, Quantizer] = {}
    if lattice is None:
        return {"sign": SignQuantizer(dout, dout)}
    bits = recipe.evaluation.bits
    quantizers["lattice"] = LatticeQuantizer(
        dout, bits or lattice.bits, None if bits else lattice.r2
    )
    if "opq" in recipe.evaluation.quantizers and rows >= CENTROIDS:
        quantizers["opq"] = OPQ(dout, bits or lattice.bits, rounds=3, iterations=6)
    if "sign" in recipe.evaluation.quantizers:
        quantizers["sign"] = SignQuantizer(dout, dout)
    return quantizers


def _catalyzer_parts(
    bench: Bench, recipe: Recipe, dout: int, lattice: SphereLattice | None, seed: int
) -> Parts:
    catalyzer = _new_catalyzer(bench.rows.shape[1], dout, recipe.model)
    if recipe.model.standardize:
        catalyzer.adapt(torch.tensor(sample(bench.rows, STATISTICS_ROWS)))
    data = NeighbourDataModule(
        bench.rows,
        recipe.mining,
        recipe.loss,
        recipe.optim.batch_size,
        seed,
        bench.cache,
        bench.inner_product,
    )
    quantizers = _validated_by(recipe, dout, lattice, len(bench.rows))
    validate = ValidateRecall(
        bench.validation, bench.rows, quantizers, recipe.evaluation.every_n_epochs
    )
    module = CatalyzerModule(catalyzer, recipe.loss, recipe.optim, lattice)
    return Parts(module, data, [Guard(bench.rows), MineNegatives(data), validate])


def train_catalyzer(
    bench: Bench, recipe: Recipe, target: SphereLattice | int, seed: int = 0,
    storage: Storage | None = None, log: Log | None = None,
) -> Trained:  # fmt: skip
    """The best epoch's network for a lattice or, given a number, for that many sign bits."""
    lattice = target if isinstance(target, SphereLattice) else None
    dout = target.dim if isinstance(target, SphereLattice) else target
    # The radius shapes the network only through the loss, or through the choice of the epoch.
    r2 = lattice and (lattice.r2 if recipe.loss.end_to_end or not recipe.evaluation.bits else 0)
    groups: tuple[Any, ...] = (
        replace(recipe.model, dout=dout),
        recipe.loss,
        recipe.mining,
        recipe.optim,
    )
    key = _digest(bench.fingerprint, seed, r2, recipe.evaluation.bits, *map(asdict, groups))
    label = f"the catalyzer for {lattice or f'{dout} sign bits'}"
    build = functools.partial(_catalyzer_parts, bench, recipe, dout, lattice, seed)
    states = _run(Job(label, build, recipe.trainer, seed, key), storage, log)["callbacks"]
    best, history = states["ValidateRecall"], states["History"]
    with torch.random.fork_rng(devices=[]):
        catalyzer = _new_catalyzer(bench.rows.shape[1], dout, recipe.model)
    catalyzer.load_state_dict(best["weights"])
    return Trained(
        catalyzer.freeze(), history["records"], history["seconds"], best["epoch"], best["recall"]
    )


def _new_decoder(model: Model, recipe: Recipe) -> Perceptron:
    sizes = model.lattice.dim, model.catalyzer.din, recipe.decoder.hidden, recipe.decoder.depth
    return Perceptron(*sizes, bfloat16=recipe.model.bfloat16)


def _decoder_parts(bench: Bench, recipe: Recipe, model: Model, seed: int) -> Parts:
    points = map_blocks(lambda rows: model.lattice.quantize(model.embed(rows)), bench.rows)
    targets = model.standardized(bench.rows)
    decoder = _new_decoder(model, recipe)
    decoder.scale.fill_(1 / math.sqrt(model.lattice.dim))
    linear = np.linalg.lstsq(sample(points, STATISTICS_ROWS), sample(targets, STATISTICS_ROWS))[0]
    decoder.start_linear(torch.tensor(linear.T) * decoder.scale)
    batch_size = min(DECODER_OPTIM.batch_size, max(64, len(points) // 16))
    return Parts(
        DecoderModule(decoder, DECODER_OPTIM),
        PairDataModule(points, targets, batch_size, seed),
        [Guard()],
    )


def add_decoder(
    bench: Bench,
    recipe: Recipe,
    model: Model,
    seed: int = 0,
    storage: Storage | None = None,
    log: Log | None = None,
) -> tuple[Model, Trained]:
    """`model` with a decoder, used as validation prefers."""
    trainer = recipe.trainer_for(recipe.decoder.epochs_ratio)
    catalyzer = fingerprint(*(t.reshape(1, -1) for t in model.catalyzer.tensors("").values()))
    sizes = recipe.decoder.hidden, recipe.decoder.depth
    key = _digest(bench.fingerprint, seed, catalyzer, model.lattice.r2, sizes)
    build = functools.partial(_decoder_parts, bench, recipe, model, seed)
    result = _run(Job("the decoder", build, trainer, seed, key), storage, log)
    with torch.random.fork_rng(devices=[]):
        decoder = _new_decoder(model, recipe)
    decoder.load_state_dict(
        {k.removeprefix("decoder."): v for k, v in result["state_dict"].items()}
    )
    network, history = decoder.freeze(), result["callbacks"]["History"]
    reaches = REFINEMENTS if recipe.decoder.refine else (0.0,)
    start = time.perf_counter()
    model = _tuned(replace(model, decoder=network), bench.validation, reaches)
    seconds = history["seconds"] + time.perf_counter() - start
    return model, Trained(network, history["records"], seconds)


def _tuned(model: Model, task: Task, reaches: Sequence[float]) -> Model:
    """`model` with the refinement and the decoder's weight that find the most neighbours."""
    scored = []
    for reach in reaches:
        refining = replace(model, refinement=reach)
        codes = map_blocks(refining.encode, task.base)
        *distances, ids = RerankedLattice(refining).candidates(codes, task.queries, 10)
        for weight in DECODER_WEIGHTS if reach else (0.0, *DECODER_WEIGHTS):
            trial = replace(refining, decoder_weight=weight)
            order = trial.blend(*distances).argsort(axis=1, kind="stable")
            found = recalls(np.take_along_axis(ids, order, axis=1), task.truth)
            scored.append((found["recall@1"] + found["recall@10"], trial))
    return max(scored, key=lambda pair: pair[0])[1]
