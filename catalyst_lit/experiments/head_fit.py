"""Fitting a head: learned words, and a trellis for what they leave."""

from __future__ import annotations

import itertools
import math

import numpy as np

from catalyst_lit.experiments.axes import Axes, along
from catalyst_lit.experiments.choosing import Scored, best_model
from catalyst_lit.experiments.linear_fit import LinearFit, fitted_trellis, steps_along
from catalyst_lit.neighbours.faiss_search import squared_gaps
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.faiss_codecs import LSQ
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.head import LARGE_BOOKS, HeadTrellis, sums_of
from catalyst_lit.quantizers.trellis.head_search import MAX_BOOKS, WORDS, WordSearch
from catalyst_lit.quantizers.trellis.summed import usual_lengths
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, MIN_BITS
from catalyst_lit.search.cells import centres_of
from catalyst_lit.search.linear import LinearModel
from catalyst_lit.vectors.arrays import sample

ROWS_PER_BOOK, LSQ_ROWS = 1500, 100_000
LSQ_ROUNDS, LSQ_SEARCHES = 15, 2
ROUNDS_PER_REFIT = 5  # so many of Faiss's rounds are followed by one with our own encoder
# The trellis is at its best on axes of much variance. So a head before it learns from rows whose
# variances, plus their mean, are raised to this power.
EVENING = -0.4
ROWS_PER_CENTRE, MOST_CENTRES, SEEDING_TURNS, KMEANS_ROUNDS = 8, 4096, 8, 4
LARGE_BOOK_BITS = 16
RESIDUAL_ROWS, NEW_ROWS = 20_000, 4000


def books_for(fit: LinearFit, bits: int, most: int = MAX_BOOKS) -> int:
    """How many bytes of LSQ the code can have. They leave nothing, or enough for a trellis."""
    most = min(most, len(fit.rows) // ROWS_PER_BOOK) * (fit.din <= MAX_DIM)
    size = math.ceil(bits / 8)
    return size if size <= most else min(most, (bits - MIN_BITS) // 8)


def centres_for(fit: LinearFit, bits: int) -> int:
    """How many centres a head of k-means can have; 0 if there can be none."""
    most = min(MOST_CENTRES, len(fit.rows) // ROWS_PER_CENTRE) * (fit.din <= MAX_DIM)
    return max((n for n in LARGE_BOOKS if n <= most), default=0) * (
        bits - LARGE_BOOK_BITS >= MIN_BITS
    )


def seeds_among(rows: np.ndarray, count: int) -> np.ndarray:
    """Rows drawn in turns, each time mostly those that are far from all so far, as k-means++ does.

    Drawn at random, they would miss some clusters, and k-means would not mend that.
    """
    random, gaps, seeds = np.random.default_rng(0), np.ones(len(rows)), []
    for turn in range(SEEDING_TURNS):
        chances = np.square(gaps) + 1e-30
        drawn = random.choice(len(rows), count // SEEDING_TURNS, False, chances / chances.sum())
        seeds.append(rows[drawn])
        new = squared_gaps(rows, seeds[-1]).astype(np.float64)
        gaps = np.minimum(gaps, new) if turn else new
    return np.vstack(seeds)


def fit_kmeans_head(fit: LinearFit, bits: int) -> Scored:
    if not (count := centres_for(fit, bits)):
        raise _impossible(MIN_BITS + LARGE_BOOK_BITS, ROWS_PER_CENTRE * LARGE_BOOKS[0])
    rows = fit.standardized(sample(fit.rows, LSQ_ROWS))
    centres = centres_of(rows, count, KMEANS_ROUNDS, seeds_among(rows, count))
    return _Head(fit, centres[None], rows, bits - LARGE_BOOK_BITS).best()


def fit_lsq_head(
    fit: LinearFit, bits: int, most_books: int = MAX_BOOKS, most_rows: int = LSQ_ROWS,
    rounds: int = LSQ_ROUNDS,
) -> Scored:  # fmt: skip
    if (books := books_for(fit, bits, most_books)) < 1:
        raise _impossible(MIN_BITS + 8, ROWS_PER_BOOK)
    rows = fit.standardized(sample(fit.rows, most_rows))
    lsq = LSQ(fit.din, 8 * books, most_rows, rounds=rounds, searches=LSQ_SEARCHES)
    axes, tail = fit.axes, bits - 8 * books
    factors = (axes.variances / axes.variances.mean() + 1) ** (EVENING / 2 * (tail > 0))
    root, inverse = (
        ((axes.vectors.T * f) @ axes.vectors).astype("f") for f in (factors, 1 / factors)
    )
    lsq.train(evened := rows @ root)
    words = lsq.words().reshape(books, WORDS, -1)
    for _ in range(rounds // ROUNDS_PER_REFIT):
        words = _refitted(words, evened)
    return _Head(fit, words @ inverse, rows, tail, root @ root if tail > 0 else None).best()


def _refitted(words: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The least squares for the words that `encode` chooses. Faiss's training keeps other choices."""
    books, count, chosen = len(words), len(words) * WORDS, WordSearch(words)(rows).astype(np.int64)
    sums = np.array([rows[own == word].sum(axis=0) for own in chosen.T for word in range(WORDS)])
    chosen += WORDS * np.arange(books)
    together = np.bincount(
        (chosen[:, None] * count + chosen[:, :, None]).ravel(), minlength=count**2
    )
    # A word counts as one row itself, so that one which no row chooses stays.
    system, wanted = together.reshape(count, count) + np.eye(count), sums + words.reshape(count, -1)
    return np.linalg.solve(system, wanted).astype(np.float32).reshape(words.shape)


def _impossible(bits: int, rows: int) -> NotApplicable:
    return NotApplicable(
        f"This head needs at least {bits} bits and {rows} training rows, at most {MAX_DIM} wide. "
        'Use method="auto".'
    )


class _Head:
    """`words` were learnt from the standardized `rows`. The trellis gets `bits`, if any are left."""

    def __init__(
        self, fit: LinearFit, words: np.ndarray, rows: np.ndarray, bits: int,
        emphasis: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.fit, self.bits, self.standard, self.emphasis = fit, bits, words, emphasis
        self.search = WordSearch(words, emphasis)
        self.words = words * fit.spread
        self.words[0] += (fit.axes.mean * (not fit.centred)).astype(np.float32)
        self.new = fit.task.base[:NEW_ROWS]
        if bits > 0:  # rows that the words have not seen leave more
            own, new = (
                self._left(sample(rows, RESIDUAL_ROWS)),
                self._left(fit.standardized(self.new)),
            )
            self.more = np.float32(
                math.sqrt(np.square(new).mean() / max(np.square(own).mean(), 1e-12))
            )
            self.residuals = own * (self.more * fit.spread)

    def _left(self, rows: np.ndarray) -> np.ndarray:
        return rows - sums_of(self.standard, self.search(rows))

    def _left_of(self, rows: np.ndarray) -> np.ndarray:
        return self._left(self.fit.standardized(rows)) * (self.more * self.fit.spread)

    def best(self) -> Scored:
        fit = self.fit
        if self.bits <= 0:
            return Scored.of(self._model(np.eye(fit.din), None), fit.task)
        coded = Axes(self.residuals, wary=True)
        spread = along(coded.vectors, fit.axes.moments(fit.centred))  # of whole rows, not residuals
        others = fit.other_axes(coded, spread, self.residuals, self._left_of)
        every = itertools.chain([coded], others)
        return best_model((self._model(a.vectors, self._trellis(a)) for a in every), fit.task)

    def _trellis(self, coded: Axes) -> Trellis:
        fit, scale = self.fit, self.fit.network(coded.vectors[:1]).scale
        outputs = sample(self.residuals, len(fit.some)) @ (coded.vectors.T / scale).astype("f")
        steps = steps_along(coded, fit.din, self.bits)
        return fitted_trellis(steps, outputs, coded.variances / scale**2)

    def _model(self, weight: np.ndarray, trellis: Trellis | None) -> LinearModel:
        network = self.fit.network(weight)
        words = self.words @ (weight.T / network.scale).astype(np.float32)
        emphasis = None if self.emphasis is None else weight @ self.emphasis @ weight.T
        quantizer = HeadTrellis(words, trellis, None, emphasis)
        if self.fit.length is not None:
            lengths = usual_lengths(quantizer.quantize(network(self.new)))
            quantizer = HeadTrellis(words, trellis, lengths, emphasis)
        return LinearModel(network, quantizer, self.fit.space)
