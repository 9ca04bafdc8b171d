"""Estimating a mixture's components from the rows that were assigned to them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from catalyst_lit.building.axes import along, finest_rotation
from catalyst_lit.building.weighting import USUAL_POWER
from catalyst_lit.neighbours.kmeans import clusters_of
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.bases import Bases, in_bytes, members
from catalyst_lit.quantizers.trellis.mixture import LEAST_SCALE, Mixture, tag_bits
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.vectors.arrays import unit_rows

# A row also counts, by less, in the covariances of its next best components. That helps the small ones most.
CHOICE_WEIGHTS = 1, 1 / 2, 1 / 3, 1 / 4
# A basis's covariance is shrunk towards that of so many nearby bases, which counts as so many rows.
NEIGHBOURS, PRIOR_ROWS_PER_DIM = 16, 0.4
PRIOR_ROWS = 5  # likewise a component's scale, towards that of its basis
TRELLISES = 32  # bases with a similar spectrum share a bit allocation
LEAST_SHARE = 1e-9  # of a covariance's trace, for each axis


class Moments:
    """Sums over each component's rows. Their size does not depend on how many rows are added.

    Args:
        means: the components' means so far, around which the sums are taken.
        owners: each component's basis. Every basis has a component.
        groups, listed: as for `Mixture`.
    """

    def __init__(
        self, means: np.ndarray, owners: np.ndarray, groups: np.ndarray | None, listed: bool
    ) -> None:
        self.means, self.owners, self.groups, self.listed = means, owners, groups, listed
        self.counts, self.squares = np.zeros((2, len(means)))
        self.sums, dim = np.zeros_like(means), means.shape[1]
        self.scatters = np.zeros((owners.max() + 1, dim, dim), np.float32)

    def add(self, rows: np.ndarray, choices: np.ndarray) -> None:
        """Add rows, with their best components as (n, choices). All but the first only inform the axes."""
        for components, weight in zip(choices.T, CHOICE_WEIGHTS, strict=False):
            residuals = rows - self.means[components]
            squares = np.einsum("ij,ij->i", residuals, residuals)
            if weight == 1:
                self.counts += np.bincount(components, minlength=len(self.means))
                self.squares += np.bincount(components, squares, len(self.means))
                for component, own in members(components):
                    self.sums[component] += residuals[own].sum(axis=0)
            # A row counts by its distance, not by the square, so that far ones do not set the axes.
            residuals *= (weight / np.sqrt(squares.clip(1e-30)))[:, None] ** 0.5
            for basis, own in members(self.owners[components]):
                self.scatters[basis] += (part := residuals[own]).T @ part

    def _covariances(self) -> Iterator[np.ndarray]:
        """Yield each basis's shrunk covariance, with a trace of 1."""
        centres = np.array([self.means[own].mean(axis=0) for _, own in members(self.owners)])
        nearby = nearest_rows(centres, centres, min(len(centres), 1 + NEIGHBOURS))
        counts, dim = np.bincount(self.owners, self.counts), self.means.shape[1]
        even = np.eye(dim, dtype=np.float32) * 1e-30

        def unit(scatter: np.ndarray) -> np.ndarray:
            return (scatter + even) / (scatter + even).trace()

        for basis, others in enumerate(nearby):
            share = float(counts[basis] / (counts[basis] + PRIOR_ROWS_PER_DIM * dim))
            prior = self.scatters[others[others != basis]].sum(axis=0)
            yield share * unit(self.scatters[basis]) + (1 - share) * unit(prior)

    def mixture(self, bits: int, gains: np.ndarray, weights: np.ndarray | None = None) -> Mixture:
        """Return the mixture whose codes have `bits`.

        Near rows differ most along the axes of most variance, so those count more. With `weights`, a
        symmetric matrix, an error e counts as |weights @ e|² instead.
        """
        directions, spectra = [], []
        for covariance in self._covariances():
            weighed = covariance if weights is None else weights @ covariance @ weights
            values, vectors = np.linalg.eigh(weighed)
            directions.append(in_bytes(vectors := vectors.T[::-1]))
            shares = (values[::-1] / values[-1]).clip(LEAST_SHARE)
            shares **= 1 + USUAL_POWER * (weights is None)
            spectra.append([shares / shares.sum(), along(vectors, covariance).clip(LEAST_SHARE)])
        mixers, trellises, allocations = _trellises(
            np.array(spectra), bits - tag_bits(len(self.means), len(gains), self.listed)
        )
        axes, coded = [], []
        for own, (_, variances), number in zip(directions, spectra, allocations, strict=True):
            dim = trellises[number].dim
            axes.append(in_bytes(mixers[number] @ unit_rows(own[:dim].astype(np.float32))))
            coded.append(variances[:dim].sum())

        usual = np.bincount(self.owners, self.squares) + self.squares.sum() / self.counts.sum()
        usual /= np.bincount(self.owners, self.counts) + 1
        squares = (self.squares + PRIOR_ROWS * usual[self.owners]) / (self.counts + PRIOR_ROWS)
        return Mixture(
            Bases(np.vstack(axes), allocations, trellises),
            self.means + self.sums / np.maximum(self.counts, 1)[:, None],
            self.owners,
            np.sqrt(squares * np.take(coded, self.owners)).clip(2 * LEAST_SCALE),
            gains,
            self.listed,
            self.groups,
        )


def _trellises(
    spectra: np.ndarray, bits: int
) -> tuple[list[np.ndarray], list[Trellis], np.ndarray]:
    """Return a rotation of the axes for each of a few trellises, those trellises, and each basis's trellis.

    They suit rows of length 1. `spectra` is (bases, 2, dim): each axis's share of the error that
    counts, and its variance.
    """
    roots = np.sqrt(spectra, dtype=np.float32).reshape(len(spectra), -1)
    allocations, mixers, trellises = clusters_of(roots, TRELLISES), [], []
    for _, own in members(allocations):
        shares, variances = spectra[own].mean(axis=0)
        steps = steps_for(shares, bits)
        variances = variances[: steps[:, 1].sum()]
        mixer, rotation = np.eye(len(variances), dtype=np.float32), finest_rotation(steps)
        mixer[: len(rotation), : len(rotation)] = rotation
        mixers.append(mixer)
        trellises.append(Trellis.for_steps(steps, np.square(mixer) @ variances / variances.sum()))
    return mixers, trellises, allocations
