"""What fits with correlated errors share, whichever way their responses were observed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..algebra import Array, gram
from .omitted import ScoreTest
from .region import Region

_LEAST_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class CorrelatedFit:
    """`point` is as in `Region`, and `point_covariance` is zero outside its free entries.

    `params` is (beta, theta), with the covariance `covariance`. `held` masks the entries of the point that lie on a
    bound, and `omitted` is the test of the terms that were left out.
    """

    region: Region
    point: Array
    point_covariance: Array
    params: Array
    covariance: Array
    converged: bool
    held: Array
    omitted: ScoreTest | None


def joint_covariance(given_point: Array, slopes: Array, point_covariance: Array, spatial: int) -> Array:
    """Cov(beta, theta), from Cov(beta | point) and J = d beta / d point: beta's gains J Cov(point) J'."""
    along = np.vstack([slopes, np.eye(len(point_covariance))[:spatial]])
    return np.pad(given_point, (0, spatial)) + along @ point_covariance @ along.T


def student_widening(spread: Array | float) -> Array:
    """By how much to widen a standard error, if the log of its square is itself uncertain with variance `spread`.

    That is as if it had 2 / spread degrees of freedom (Satterthwaite). The normal 95% interval becomes Student's.
    """
    return special.stdtrit(2 / np.clip(spread, 1e-12, 2 / _LEAST_FREEDOM), 0.975) / special.ndtri(0.975)


def for_few_zones(given_point: Array, slopes: Array, growth: Array, point_covariance: Array, spatial: int) -> Array:
    """Cov(beta | point), allowing for the errors' parameters phi having been estimated from few zones.

    `growth` is d log Var(beta) / d point, and C is Cov(phi | theta). A covariance at estimated parameters falls
    short by J C J' (Kenward and Roger). And each log variance is itself uncertain, by g'C g.
    """
    if not np.isfinite(point_covariance).all():
        return given_point
    own, shared = point_covariance[spatial:, spatial:], point_covariance[:spatial, spatial:]
    conditional = own - shared.T @ gram.solve(point_covariance[:spatial, :spatial], shared)
    slopes, growth = slopes[:, spatial:], growth[:, spatial:]
    widening = student_widening(np.vecdot(growth @ conditional, growth))
    return given_point * np.outer(widening, widening) + slopes @ conditional @ slopes.T


def embedded(covariance: Array, free: Array) -> Array:
    whole = np.zeros((len(free), len(free)))
    whole[np.ix_(free, free)] = covariance
    return whole
