"""Fitting a mixture after any transform, by rounds that assign the rows and then estimate the components."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.components import CHOICE_WEIGHTS, Moments
from catalyst_lit.building.heads import NEW_ROWS, Mapper, head_size
from catalyst_lit.console import progress
from catalyst_lit.neighbours.kmeans import clusters_of, faiss_kmeans, nearest_centroids, seeds_among
from catalyst_lit.quantizers.trellis.groups import CentroidGroups
from catalyst_lit.quantizers.trellis.heads import CodebookHead
from catalyst_lit.quantizers.trellis.mixture import Mixture
from catalyst_lit.quantizers.trellis.summed import measures_of
from catalyst_lit.spec import KMEANS
from catalyst_lit.training.training_data import OtherRows, TrainingData
from catalyst_lit.vectors.arrays import blocks, map_blocks, sample

MOST_BASES, MOST_SCATTER_VALUES = 4096, 1 << 26
# Each basis takes the bytes of about 4 · dim codes, and a flat search the time of 500. So beyond a few MB
# and a millisecond, an index needs so many rows for each dimension of a basis, counting at least USUAL_DIM.
SMALL_INDEX, INDEX_ROWS_PER_DIM, USUAL_DIM = 1 << 20, 8, 128
SEEDING_ROWS, ROWS_PER_MEAN, KMEANS_ROUNDS = 50_000, 128, 6
WORTH_A_BIT = 0.75  # twice the components must leave at most this share of the squared residuals
ROWS_PER_BASIS = 250, 500, np.inf  # that each round reads, if there are so many
MEANS_LIKE_A_BASIS = 8  # so many means that share a basis need as many rows as it does
GAIN_QUANTILES = 0.02, 0.25, 0.7, 0.97  # of the rows' lengths on their axes, over their scales
WORTH_GAINS = 1.5  # the largest over the smallest. Below it, the two bits serve the trellis better


class FittedMixture(NamedTuple):
    moments: Moments
    gains: np.ndarray
    new: np.ndarray  # mapped rows that it has not learned from
    rows: int  # the count of those that it has learned from

    def code(self, bits: int, weights: np.ndarray | None = None) -> Mixture:
        """Return the mixture with its resolution and its usual lengths, which scale its points."""
        code = self.moments.mixture(bits, self.gains, weights)
        lengths, resolution = measures_of(code.quantize(self.new), self.new)
        return code.with_settings(lengths=lengths, resolution=resolution)


def _most_bases(rows: int, index_rows: int | None, dim: int, listed: bool) -> int:
    """Give each basis a training row for each dimension. For lists half will do, as a code does not pay for them."""
    most = rows / dim
    if index_rows:
        most = min(most, max(index_rows, SMALL_INDEX) / (INDEX_ROWS_PER_DIM * max(dim, USUAL_DIM)))
    return max(1, min(int(most * (2 if listed else 1)), MOST_BASES, MOST_SCATTER_VALUES // dim**2))


def _first_means(rows: np.ndarray, new: np.ndarray, least: int, most: int) -> np.ndarray:
    """Run k-means, with more than the `least` means only if the rows lie in more tight clusters than that."""
    seeds = seeds_among(sample(rows, SEEDING_ROWS), most)
    counts = [least << bits for bits in range((most // least).bit_length())]
    left = [nearest_centroids(seeds[:count], new)[0].mean() for count in counts]
    count = counts[np.argmin(left / WORTH_A_BIT ** np.arange(len(counts)))]
    return faiss_kmeans(sample(rows, ROWS_PER_MEAN * count), count, KMEANS_ROUNDS, seeds[:count])


def _gains(code: Mixture, new: np.ndarray) -> np.ndarray:
    found = [code.candidates(rows, 1) for rows in code.batches(new)]
    lengths = [np.linalg.norm(own.local, axis=2) / code.scales[own.components] for own in found]
    gains = np.quantile(np.vstack(lengths), GAIN_QUANTILES).clip(0.01, 100)
    return gains if gains[-1] > WORTH_GAINS * gains[0] else np.median(gains)[None]


def fit_mixture(
    mapped: Mapper, data: TrainingData, bits: int, cells: CodebookHead | None = None
) -> FittedMixture:
    """Fit components to all the rows of `data`, which are streamed. With `cells`, those are its components."""
    rows, new = map_blocks(mapped, data.rows), mapped(data.validation.base[:NEW_ROWS])
    total, dim = len(rows) + (data.others.count if data.others else 0), rows.shape[1]
    bases = _most_bases(total, data.index_rows, dim, cells is not None)
    if cells:
        means, groups = cells.codewords[0], cells.settings().get("groups")
    else:
        most = head_size(KMEANS, bits, len(rows), dim)
        bases = min(1 << (bases.bit_length() - 1), most)
        means, groups = _first_means(rows, new, bases, most), None
    return fit_components(
        rows, new, means, bases, bits, groups, cells is not None, data.others, mapped
    )


def fit_components(
    rows: np.ndarray,
    new: np.ndarray,
    means: np.ndarray,
    bases: int,
    bits: int,
    groups: np.ndarray | None = None,
    listed: bool = False,
    more: OtherRows | None = None,
    mapped: Mapper = np.asarray,
) -> FittedMixture:
    """Fit components from their first `means`, to mapped `rows` and to `more` that are yet to be `mapped`."""
    total = len(rows) + (more.count if more else 0)
    owners, gains, code = clusters_of(means, bases), np.ones(1), None
    router, choices = CentroidGroups(means, groups), min(len(CHOICE_WEIGHTS), len(means))

    def assigned(part: np.ndarray) -> np.ndarray:
        if code is None:
            return router.nearest(part, choices)
        return np.vstack([code.candidates(some, choices).components for some in code.batches(part)])

    parts = bases if listed else max(bases, len(means) / MEANS_LIKE_A_BASIS)
    strides = [max(1, int(total / (each * parts))) for each in ROWS_PER_BASIS]
    with progress("Fitting local axes", sum(total // n for n in strides), minor=True) as advance:
        for turn, stride in enumerate(strides):
            moments = Moments(means, owners, groups, listed)
            others = map(mapped, more.blocks(stride)) if more else ()
            for part in itertools.chain(blocks(rows[::stride]), others):
                moments.add(part, assigned(part))
                advance(len(part))
            if turn < len(strides) - 1:
                code = moments.mixture(bits, gains)
                means, gains = code.means, _gains(code, new)
    return FittedMixture(moments, gains, new, total)
