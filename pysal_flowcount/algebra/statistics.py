"""Tests on residuals, for zones and for flows, with unobserved cells left out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special

from . import Array, Sparse
from .flow_lag import sandwich

Row = dict[str, float | Array]


def two_sided(z: ArrayLike) -> Array:
    return 2 * special.ndtr(-np.abs(z))


def without_self_links(matrix: Sparse) -> Sparse:
    links = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
    links.eliminate_zeros()
    return links


def chi_squared(statistic: float, df: float) -> Row:
    p_value = special.chdtrc(df, max(statistic, 0.0)) if df > 0 else np.nan
    return {"statistic": statistic, "df": df, "p_value": p_value}


def moran(residuals: Array, left: Sparse | None, right: Sparse | None = None, expected: float | None = None) -> Row:
    """Moran's I under randomisation for the weights left (x) right, where None is the identity."""
    sides = [None if side is None else without_self_links(side) for side in (left, right)]

    def lag(field: Array, change: Callable[[Sparse], Sparse] = lambda side: side) -> Array:
        first, second = (None if side is None else change(side) for side in sides)
        return sandwich(first, field, second)

    mask = np.isfinite(residuals).astype(float)
    z = np.nan_to_num(residuals - residuals[mask > 0].mean(), nan=0.0, posinf=0.0, neginf=0.0)
    n, sum_of_squares, outgoing = mask.sum(), np.vdot(z, z), lag(mask)
    s0 = np.vdot(mask, outgoing)
    if s0 == 0 or sum_of_squares == 0 or n < 4:
        return {}
    s1 = np.vdot(mask, lag(mask, lambda w: w.multiply(w)) + lag(mask, lambda w: w.multiply(w.T)))
    s2 = np.vdot(mask, (outgoing + lag(mask, lambda w: w.T)) ** 2)
    kurtosis = n * np.vdot(z * z, z * z) / sum_of_squares**2
    moment = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2) - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - 1 / (n - 1) ** 2
    statistic = n / s0 * np.vdot(z, lag(z)) / sum_of_squares
    expected = -1 / (n - 1) if expected is None else expected
    score = (statistic - expected) / np.sqrt(variance) if variance > 0 else np.nan
    return {"statistic": statistic, "expected": expected, "z": score, "p_value": two_sided(score)}


def pearson(y: Array, mean: Array, alpha: float | None) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (y - mean) / np.sqrt(mean * (1 + (alpha or 0.0) * mean))


def dispersion(y: Array, mean: Array, alpha: float | None, estimated: float) -> dict[str, Row]:
    """Pearson's dispersion, and Cameron and Trivedi's one-sided test that the variance exceeds the mean."""
    used = ~np.isnan(y) & (mean > 0)
    y, mean = y[used], mean[used]
    ratio = np.square(pearson(y, mean, alpha)).sum() / max(len(y) - estimated, 1)
    # Relative excess variance, averaged with weights that stop the largest counts from deciding alone.
    excess = ((y - mean) ** 2 - y) / (1 + mean) ** 2
    shares = (mean / (1 + mean)) ** 2
    implied = excess.sum() / shares.sum()
    z = excess.sum() / np.sqrt(np.square(excess - implied * shares).sum())
    return {
        "dispersion": {"statistic": ratio, "expected": 1.0},
        "overdispersion": {"statistic": implied, "expected": 0.0, "z": z, "p_value": special.ndtr(-z)},
    }
