"""Rao's score test of terms that a fit leaves out, and the one step of scoring that would take them in.

References
----------
Rao (1948), Large sample tests of statistical hypotheses, Proc. Cambridge Philosophical Society 44.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algebra import Array
from ...algebra.design.columns import Columns
from ...algebra.design.fixed_effects import Projection
from ...algebra.solvers import gram
from .sandwich import Sandwich, sandwich_covariance

# A term is not tested if the fitted parameters explain all but this share of its information.
_REDUNDANT = 1e-8


class ScoreTest(NamedTuple):
    """After one step, the omitted terms have the coefficients `added`, and (beta, theta) has moved by `change`."""

    statistic: float
    df: int
    added: Array
    change: Array


def _stepped(score: Array, information: Array, sizes: Array, response: Array) -> tuple[ScoreTest | None, list[int]]:
    """With the information I of the omitted terms once the rest is refitted, the statistic is s'I^-1 s."""
    if not all(np.isfinite(each).all() for each in (score, information, response)):
        return None, []
    kept, added = gram.independent_columns(information, sizes, _REDUNDANT), np.zeros(len(score))
    added[kept] = gram.solve(information[np.ix_(kept, kept)], score[kept])
    return ScoreTest(float(score @ added), len(kept), added, response @ added) if kept else None, kept


def score_test(
    score: Array, information: Array, displaced: Array, coupling: Array, covariance: Array
) -> ScoreTest | None:
    """From what holds at the fitted theta, with beta refitted; None if there is nothing to test.

    For m omitted terms, `score` is (m,) and `information` (m, m). `displaced` is (k, m): how far beta falls for each
    unit of their coefficients. `coupling` is (m, t): how far the score falls with theta. `covariance` is the fit's.
    """
    size = len(displaced)
    taken = coupling @ covariance[size:, size:] @ coupling.T
    if not gram.is_positive_definite(information - taken):  # far from the larger model's maximum, hold theta
        taken, coupling = 0 * taken, 0 * coupling
    response = -np.pad(displaced, ((0, len(covariance) - size), (0, 0))) - covariance[:, size:] @ coupling.T
    return _stepped(score, information - taken, np.diag(information), response)[0]


def from_information(
    score: Array, information: Array, size: int, covariance: Array, spills: bool, coupling: Array | None = None
) -> ScoreTest | None:
    """From the information of beta, which has `size` entries, the omitted terms and theta.

    With `coupling`, which is as in `score_test`, the information leaves theta out. Unless the terms pass through a
    multiplier (`spills`), the expected coupling is zero, and the observed one is noise that inflates the statistic.
    """
    count = len(score)
    if not (count and np.isfinite(information).all()):
        return None
    displaced = gram.solve(information[:size, :size], information[:size, size:])
    left = (information[size:, size:] - information[size:, :size] @ displaced)[:count]
    coupling = left[:, count:] if coupling is None else coupling
    return score_test(score, left[:, :count], displaced[:, :count], coupling * spills, covariance)


def of_regression(sandwich: Sandwich, omitted: Columns, cov: str, variance: float = 1.0) -> ScoreTest | None:
    """For a fit whose scores are columns times residuals, with the score's variance of the kind `cov`.

    `omitted` holds the derivatives of the linear predictor in the omitted terms' coefficients.
    """
    if not omitted.size:
        return None
    size, scores = sandwich.projection.columns.size, sandwich.scores
    wider = sandwich.projection.on(sandwich.projection.columns.joined(omitted))
    displaced = gram.solve(wider.gram[:size, :size], wider.gram[:size, size:])
    mix = np.vstack([-displaced, np.eye(omitted.size)])
    information = mix.T @ wider.gram @ mix
    test, kept = _stepped(wider.split(scores)[0] @ mix, information, wider.sizes[size:], -displaced)
    if test is None or cov == "classical":
        return test and test._replace(statistic=test.statistic / variance)
    return test._replace(statistic=_robust_statistic(sandwich, wider, mix[:, kept], test.added[kept], cov))


def _robust_statistic(sandwich: Sandwich, wider: Projection, mix: Array, added: Array, cov: str) -> float:
    """Two-way clusters can give a variance near zero by chance, so theirs is never taken below the robust one."""
    columns, effects, shape = wider.columns, wider.effects, sandwich.scores.shape
    left = columns.like([columns.dot(each) - effects.field(wider.loadings @ each, shape) for each in mix.T])
    bread, scores = gram.invert(mix.T @ wider.gram @ mix), sandwich.scores_for(cov)
    kinds = {False, cov in ("cluster", "CRV3")}
    covariances = [sandwich_covariance(bread, left, scores, clustered) for clustered in kinds]
    return min(float(added @ gram.solve(each, added)) if np.isfinite(each).all() else 0.0 for each in covariances)
