"""The Gaussian gravity model without lags, where unobserved flows simply drop out."""

from __future__ import annotations

import numpy as np

from ...algebra import Array, gram
from ...algebra.fixed_effects import FixedEffects, Projection
from ...algebra.pair_columns import PairColumns
from ...algebra.sandwich import sandwich_covariance
from ..checks import check_not_exact
from .likelihood import GaussianFit


def estimate(y: Array, columns: PairColumns, effects: FixedEffects, cov: str, debias: bool) -> GaussianFit:
    observed = ~np.isnan(y)
    projection, target = Projection(columns, observed * 1.0, effects), np.nan_to_num(y)
    beta, levels = projection.regress(target)
    fitted = columns.dot(beta) + effects.field(levels, y.shape)
    errors = (target - fitted) * observed
    count = np.count_nonzero(observed) - (effects.rank(observed) if debias else 0)
    check_not_exact(bool(np.vdot(errors, errors) <= 1e-22 * np.vdot(target, target)))
    variance, inverse = float(np.vdot(errors, errors) / count), gram.invert(projection.gram)
    if cov == "classical":
        covariance = variance * inverse
    else:
        covariance = sandwich_covariance(inverse, projection.partialled(), errors, cov == "cluster")
    logll = float(-count / 2 * (np.log(2 * np.pi * variance) + 1))
    if debias:  # the same constant as with lags, so that the two can be compared
        logll -= effects.gap_log_determinant(observed) / 2
    return GaussianFit(beta, covariance, variance, logll, True, fitted[~observed])
