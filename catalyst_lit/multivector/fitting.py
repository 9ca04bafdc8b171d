"""Fitting a code for tokens on a sample of documents, and measuring the search's settings."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from catalyst_lit.building.axes import Axes
from catalyst_lit.building.local_axes import LEAST_DIM
from catalyst_lit.building.mixture import fit_components
from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space, lengths_of
from catalyst_lit.model.unusual import TOO_LONG
from catalyst_lit.multivector.tokens import batches, checked, maxsim, pool_tokens
from catalyst_lit.neighbours.kmeans import lloyd
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.groups import CentroidGroups
from catalyst_lit.quantizers.trellis.mixture import MAX_COMPONENTS
from catalyst_lit.search.drift import with_baseline
from catalyst_lit.search.io.contents import MULTI_VECTOR
from catalyst_lit.search.model import LinearModel, Model
from catalyst_lit.vectors.arrays import common_length, map_blocks, sample, take

SAMPLED_VALUES, LEAST_TOKENS, LEAST_QUERIES = 1 << 26, 256, 20
LIST_BITS = 16  # hold a token's cell. Those that the cell leaves go to the code
# The model then takes about a byte for each of a million tokens, and less for more.
CELLS_PER_ROOT, TOKENS_PER_BIT_OF_BASIS, MOST_BASES = 4.5, 280, 256
ROWS_PER_CELL, KMEANS_ROWS_PER_CELL, KMEANS_ROUNDS, NEW_ROWS = 24, 64, 6, 8000
MEAN_STEP = 2**-7  # of the tokens' length: the centroids are rounded to it, and then compress well
QUERY_WEIGHT = 64  # of a region with the mean count of query tokens, beside 1 for one without
QUERIES, QUERY_TOKENS, MEASURED_VALUES, K = 200, 16, 1 << 25, 10
# Entries of (nprobe, shortlist). The first that keeps this share of the last one's true hits is chosen.
SETTINGS, ENOUGH = [(2 + s // 32, s) for s in (64, 90, 128, 181, 256, 362, 512, 1024)], 0.99


class Reservoir:
    """An even sample of whole documents or queries, with about so many `values` in all."""

    def __init__(self, values: int, seed: int) -> None:
        self.room, self.seen, self.random = values, 0, np.random.default_rng(seed)
        self.heap: list[tuple[float, int, np.ndarray]] = []

    def passing(self, documents: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        for document in documents:
            heapq.heappush(self.heap, (self.random.random(), self.seen, document.copy()))
            self.room, self.seen = self.room - document.size, self.seen + 1
            while self.room + self.heap[0][2].size < 0:
                self.room += heapq.heappop(self.heap)[2].size
            yield document

    def shuffled(self) -> list[np.ndarray]:
        return [document for *_, document in sorted(self.heap)]


def _sampled_tokens(documents: Iterable[np.ndarray], seed: int) -> tuple[np.ndarray, int]:
    """Return an even sample of the tokens in a random order, and the count of all."""
    random, total, kept = np.random.default_rng(seed), 0, np.empty((0, 1), np.float32)
    for tokens, _ in batches(documents):
        if not total:
            kept = np.empty((SAMPLED_VALUES // tokens.shape[1], tokens.shape[1]), np.float32)
        numbers = np.arange(total, total := total + len(tokens))
        places = np.where(numbers < len(kept), numbers, random.integers(numbers + 1))
        kept[places[places < len(kept)]] = tokens[places < len(kept)]
    random.shuffle(kept[:total])
    return kept[:total], total


def _towards(rows: np.ndarray, asked: np.ndarray, cells: int) -> np.ndarray:
    """Draw the rows anew, and more often those from the regions where query tokens find their matches."""
    router = CentroidGroups(np.array(sample(rows, cells)), None)
    hits = np.bincount(router.nearest(asked, min(4, cells)).ravel(), minlength=cells)
    regions = map_blocks(lambda block: router.nearest(block, 1), rows)[:, 0]
    chances = np.sqrt(1 + hits * (QUERY_WEIGHT / hits.mean()))[regions]
    drawn = np.random.default_rng(0).choice(len(rows), len(rows), p=chances / chances.sum())
    return take(rows, drawn)


def _model(tokens: np.ndarray, total: int, bits: int, asked: list[np.ndarray]) -> Model:
    """Fit local axes whose components are the cells, for an index of `total` tokens before pooling."""
    dim, some = tokens.shape[1], tokens[: 4 * NEW_ROWS]
    length = common_length(some)
    scale = float(np.float32(length or math.sqrt(np.square(some, dtype=float).sum(axis=1).mean())))
    axes = np.eye(dim) if dim <= LEAST_DIM else Axes(some).first(LEAST_DIM, True)
    layer = Layer(axes.astype(np.float32), np.zeros(len(axes), np.float32))
    network = Network(np.zeros(dim, np.float32), scale, [layer])
    held = tokens[: min(NEW_ROWS, len(tokens) // 8)]
    new, rows = network(held), map_blocks(network, tokens[len(held) :])
    most = min(CELLS_PER_ROOT * math.sqrt(total), len(rows) / ROWS_PER_CELL, MAX_COMPONENTS)
    cells = 1 << int(math.log2(most))
    bases = min(total // (TOKENS_PER_BIT_OF_BASIS * bits), len(rows) // dim, MOST_BASES) or 1
    if asked:
        rows = _towards(rows, network(np.vstack(asked)), cells)
    means = lloyd(
        np.array(sample(rows, KMEANS_ROWS_PER_CELL * cells)),
        cells,
        KMEANS_ROUNDS,
        lambda centroids, own: CentroidGroups(centroids, None).nearest(own, 1)[:, 0],
    )
    size = min(
        -(-bits // 8) * 8 + LIST_BITS, tables.MAX_BITS_PER_DIM * len(axes) + int(math.log2(cells))
    )
    # MaxSim needs each token's product with its matches, so all directions count alike.
    code = fit_components(rows, new, means, bases, size).code(size, np.eye(len(axes), dtype="f"))
    means = np.rint(code.means / MEAN_STEP) * MEAN_STEP + 0  # without negative zeros
    code = code.with_settings(means=means, lengths=code.lengths if length else None)
    return with_baseline(LinearModel(network, code, Space()), held)


def _calibrated(
    index: Any, documents: list[np.ndarray], queries: list[np.ndarray]
) -> dict[str, Any]:
    """Return the cheapest settings that find nearly all that the codes can, against exact MaxSim."""
    index.add(documents)
    truth = np.argsort(-maxsim(queries, documents), axis=1, kind="stable")[:, :K]

    def hits(nprobe: int, shortlist: int) -> np.ndarray:
        found = index.search(queries, K, nprobe=nprobe, shortlist=shortlist)[1]
        return (found[:, :, None] == truth[:, None]).any(axis=1)

    possible = hits(*SETTINGS[-1])
    for nprobe, shortlist in SETTINGS:
        if ((own := hits(nprobe, shortlist)) & possible).sum() >= ENOUGH * possible.sum():
            break
    settings = {"nprobe": nprobe, "shortlist": shortlist, "sampled": len(documents)}
    return settings | {"overlap@10": float(own.mean())}


def fit_tokens(
    documents: Any, bits: int, queries: Any, pooling: float, seed: int, index_of: Callable[..., Any]
) -> Model:
    """Return the model of `MultiVectorIndex.fit`. `index_of` makes an empty index from a model."""
    bits = whole_number("bits", bits, tables.MIN_BITS, tables.MAX_BITS_PER_DIM * LEAST_DIM)
    pooling = real_number("pooling", pooling, 1)
    whole = Reservoir(MEASURED_VALUES, whole_number("seed", seed, 0))
    pooled = (pool_tokens(document, pooling) for document in whole.passing(checked(documents)))
    with progress("Reading the documents"):
        tokens, total = _sampled_tokens(pooled, seed)
    if len(kept := whole.shuffled()) < 2 or total < LEAST_TOKENS:
        raise CatalystError(
            f"A fit needs several documents and {LEAST_TOKENS} tokens; there are {len(kept)} with {total}. "
            "Give a list with an array of (tokens, dim) for each document."
        )
    tables.check_bits(dim := tokens.shape[1], bits)
    real = Reservoir(MEASURED_VALUES // 4, seed)
    count = 0 if queries is None else sum(1 for _ in real.passing(checked(queries, "query", dim)))
    if queries is not None and count < LEAST_QUERIES:
        raise CatalystError(f"There are {count} queries. Give at least {LEAST_QUERIES}, or none.")
    held = min(QUERIES, len((asked := real.shuffled()) or kept) // 2)
    # Without real queries, the starts of some documents stand in for them, in several lengths.
    measuring = asked[:held] or [own[: 4 + n % QUERY_TOKENS] for n, own in enumerate(kept[:held])]
    lengths = np.concatenate([lengths_of(own) for own in (tokens, *kept)])
    with progress("Fitting the tokens' code"):
        model: Any = _model(tokens, int(total * pooling), bits, asked[held:])
    kept = kept[0 if asked else held :]
    del tokens  # before the next step takes its memory
    # A code that scales its points to one length gives that to any token.
    scaled, scale = model.quantizer.lengths, model.catalyzer.scale
    shortest = min(float(lengths.min()), scale / TOO_LONG) if scaled else 0.0
    longest = max(float(lengths.max()), scale) * (TOO_LONG if scaled else TOO_LONG**3)
    report = {
        "bits": bits,
        "pooling": pooling,
        "lengths": [shortest, longest],
        "fitted": whole.seen,
    }
    model.report[MULTI_VECTOR] = report
    with progress("Measuring the search's settings"):
        report |= _calibrated(index_of(model), kept, measuring)
    note(f"Among {len(kept):,} documents, it finds {report['overlap@10']:.1%} of MaxSim's top ten.")
    return model
