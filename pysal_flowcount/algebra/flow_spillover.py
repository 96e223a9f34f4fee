"""Where a change at one zone ends up among the flows, for all zones at once.

Raising a variable at origin r adds row r of a matrix D to X b, or spreads that row over r's
neighbours for a Durbin term. The response A^-1 (shock) is summed with weights B over four sets of
cells. In the two eigenbases each sum is a bilinear form in the reciprocal eigenvalues of A, so
all zones together cost a few matrix products.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from . import Array, Sparse
from .flow_lag import factors
from .weight_matrix import Basis

# From (cell (r, r), row r, column r, all cells) to (origin, destination, intra, network, total).
TO_EFFECTS = np.array([[-1, 1, 0, 0], [-1, 0, 1, 0], [1, 0, 0, 0], [1, -1, -1, 1], [0, 0, 0, 1]], dtype=float)


class Spillover:
    """The sums of the response over cell (r, r), row r, column r and all cells."""

    def __init__(self, bases: tuple[Basis, Basis], weights: Array, square: bool) -> None:
        self._bases, self._square = bases, square
        self._within = np.diagonal(weights)[:, None]
        self._lines = (weights @ bases[1].vectors, weights.T @ bases[0].vectors)
        self._whole = bases[0].vectors.T @ self._lines[0]

    def gains(self, rho: Array) -> Array:
        return 1 / factors(rho, self._bases[0].values, self._bases[1].values)

    def _forms(
        self, side: int, shock: Array, lagged: bool, source: Array | slice = slice(None)
    ) -> Iterator[tuple[int, Array, Array]]:
        """Each sum's index, and its factors by zone in the origin's and the destination's basis."""
        here, there = self._bases[side], self._bases[1 - side]
        at_zone = (here.inverse.T * here.values if lagged else here.inverse.T)[source]
        along = (shock.T if side else shock)[source] @ there.inverse.T

        def form(index: int, this_side: Array, other_side: Array) -> tuple[int, Array, Array]:
            return (index, other_side, this_side) if side else (index, this_side, other_side)

        own = here.vectors * at_zone
        yield form(1 + side, own, self._lines[side] * along)
        if self._square:
            crossing = there.vectors * along
            yield form(0, own, self._within * crossing)
            yield form(2 - side, self._lines[1 - side] * at_zone, crossing)
        yield form(3, at_zone, along)

    def by_zone(
        self, gains: Array, side: int, shock: Array, lagged: bool, source: Array | slice = slice(None)
    ) -> Array:
        """The four sums for each zone on one side (0 for origins, 1 for destinations).

        With `source`, zone r's sums are of the response to the shock at zone source[r].
        """
        sums = np.zeros((4, shock.shape[side]))
        for index, left, right in self._forms(side, shock, lagged, source):
            sums[index] = ((left @ (gains * self._whole if index == 3 else gains)) * right).real.sum(axis=1)
        return sums

    def through_neighbours(self, gains: Array, side: int, shock: Array, w: Sparse) -> Array:
        """The same when zone r sets off each zone i's own shock, in the proportion w[i, r]."""
        links, sums = w.tocsc(), np.zeros((4, shock.shape[side]))
        counts = np.diff(links.indptr)
        for rank in range(counts.max()):
            entries = np.minimum(links.indptr[:-1] + rank, links.nnz - 1)
            shares = np.where(rank < counts, links.data[entries], 0.0)
            sums += shares * self.by_zone(gains, side, shock, False, links.indices[entries])
        return sums

    def moments(self, side: int, shock: Array, lagged: bool) -> Array:
        """Four rows whose products with the flattened gains are the sums' means over zones."""
        moments = np.zeros((4, *self._whole.shape), dtype=self._whole.dtype)
        for index, left, right in self._forms(side, shock, lagged):
            moments[index] = left.T @ right / len(left)
        moments[3] *= self._whole
        return moments.reshape(4, -1)
