"""Tests on residuals and on fitted counts, with unobserved cells left out."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special

from . import Array, Sparse

Row = dict[str, float | Array]


def two_sided(z: ArrayLike) -> Array:
    return 2 * special.ndtr(-np.abs(z))


def without_self_links(matrix: Sparse) -> Sparse:
    links = sparse.csr_array(matrix, dtype=float, copy=True)
    links.data[links.indices == np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))] = 0.0
    links.eliminate_zeros()
    return links


def chi_squared(statistic: float, df: float) -> Row:
    p_value = special.chdtrc(df, max(statistic, 0.0)) if df > 0 else np.nan
    return {"statistic": statistic, "df": df, "p_value": p_value}


def pearson(y: Array, mean: Array, alpha: Array | float | None) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        return (y - mean) / np.sqrt(mean if alpha is None else mean * (1 + alpha * mean))


def dispersion(
    y: Array, mean: Array, alpha: float | None, estimated: float, unknown: Array | None = None
) -> dict[str, Row]:
    """Pearson's dispersion, and Cameron and Trivedi's one-sided test that the variance exceeds the mean.

    A withheld count stands at its mean, and adds its `unknown` variance to its squared residual.
    """
    used = ~np.isnan(y) & (mean > 0)
    y, mean = y[used], mean[used]
    squared = np.square(y - mean) + (0.0 if unknown is None else unknown[used])
    squares, freedom = squared / (mean * (1 + (alpha or 0.0) * mean)), max(len(y) - estimated, 1)
    ratio = squares.sum() / freedom
    # The spread is the larger of the observed one and a normal sample's, so that rare counts cannot shrink it.
    score = (ratio - 1) * freedom / np.sqrt(len(y) * max(squares.var(), 2.0))
    # Relative excess variance, averaged with weights that stop the largest counts from deciding alone.
    excess = (squared - y) / (1 + mean) ** 2
    shares = (mean / (1 + mean)) ** 2
    implied = excess.sum() / shares.sum()
    z = excess.sum() / np.sqrt(np.square(excess - implied * shares).sum())
    return {
        "dispersion": {"statistic": ratio, "expected": 1.0, "z": score, "p_value": two_sided(score)},
        "overdispersion": {"statistic": implied, "expected": 0.0, "z": z, "p_value": special.ndtr(-z)},
    }


def total(y: Array, mean: Array, alpha: float | None) -> Row:
    """The fitted total over the observed one. z is the signed root of the saddlepoint deviance of a sum of counts.

    With u = exp(t) - 1, the sum has the cumulant function K = -sum log(1 - alpha mu u) / alpha. A normal
    approximation would not do: a few huge means can make its spread as large as the total.
    """
    used = ~np.isnan(y)
    observed, mean = float(y[used].sum()), mean[used]
    fitted, scaled = float(mean.sum()), (alpha or 0.0) * mean
    if not (0 < fitted < np.inf and observed > 0):
        return {}
    if not alpha:
        deviance = 2 * special.kl_div(observed, fitted)
    elif abs(fitted / observed - 1) < 0.05:
        deviance = (fitted - observed) ** 2 / (fitted + scaled @ mean)
    else:
        ends = (-50.0, 0.0) if observed < fitted else (0.0, np.log1p((1 - 1e-12) / scaled.max()))
        t = optimize.brentq(
            lambda t: np.log(np.sum(mean / (1 - scaled * np.expm1(t))) / observed) + t, *ends, xtol=1e-300, rtol=1e-5
        )
        deviance = 2 * (t * observed + np.log1p(-scaled * np.expm1(t)).sum() / alpha)
    z = np.sign(fitted - observed) * np.sqrt(max(deviance, 0.0))
    return {"statistic": fitted / observed, "expected": 1.0, "z": z, "p_value": two_sided(z)}
