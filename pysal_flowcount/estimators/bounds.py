"""The covariance of the errors' parameters when some of them lie on a bound of their range."""

from __future__ import annotations

import numpy as np

from ..algebra import Array, gram
from .region import ALPHA, CROSS, DESTINATION, LAMBDA, ORIGIN, SIG2, TIE, Region, errors_of


def at_bounds(region: Region, point: Array) -> Array:
    """A mask of the free entries that lie on a bound, or that have no bearing because a variance is zero."""
    errors, held = errors_of(point), np.zeros(len(point), dtype=bool)
    held[[ORIGIN, DESTINATION, ALPHA]] = point[[ORIGIN, DESTINATION, ALPHA]] == 0
    held[SIG2] = errors.sig2 < 1.01 * region.least_sig2
    held[TIE] = abs(errors.reciprocity) > region.most_reciprocity - 1e-6
    held[CROSS] = abs(errors.cross) >= 0.9999 * np.sqrt(errors.origin * errors.destination)
    held[LAMBDA] = np.isclose(errors.lam, region.lambda_range, 1e-6).any() or held[[ORIGIN, DESTINATION]].all()
    return held & region.free


def bounded_covariance(region: Region, point: Array, information: Array, gradient: Array) -> Array:
    """N (N'H N - C)^-1 N' in the free entries, where the columns of N run along the bounds that hold.

    A correlation at its bound keeps cross = +-sqrt(origin destination). That surface is curved, and the likelihood
    still rises across it, so C is the gradient in `cross` times the surface's second derivatives.
    """
    free, held, errors = region.free, at_bounds(region, point), errors_of(point)
    along, bend, sides = np.eye(len(point)), np.zeros((len(point),) * 2), [ORIGIN, DESTINATION]
    if held[TIE]:
        along[TIE, SIG2] = errors.reciprocity
    if held[CROSS] and errors.cross:
        along[CROSS, sides], opposed = errors.cross / 2 / point[sides], [1, -1] / point[sides]
        outwards = max(errors.cross * gradient[free[:CROSS].sum()], 0.0)
        bend[np.ix_(sides, sides)] = -outwards / 4 * np.outer(opposed, opposed)
    moving, spatial = free & ~held, region.lag.restriction.size
    along = along[np.ix_(free, moving)]
    reduced = along.T @ information @ along - bend[np.ix_(moving, moving)]
    if not (np.isfinite(reduced).all() and gram.is_positive_definite(reduced[:spatial, :spatial])):
        return np.full_like(information, np.nan)
    # With few zones the likelihood can be all but flat in the errors' parameters, and rounding may bend it upwards.
    passed = reduced[spatial:, :spatial] @ gram.solve(reduced[:spatial, :spatial], reduced[:spatial, spatial:])
    reduced[spatial:, spatial:] = gram.made_positive(reduced[spatial:, spatial:] - passed) + passed
    return along @ gram.invert(reduced) @ along.T
