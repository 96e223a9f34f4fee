"""The score and the average information of the latent model's parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._threads import in_batches
from ...algebra import Array
from ...algebra.flow_errors import margins, spread
from ...algebra.flow_operator import inner, mirrored
from ...algebra.flow_posterior import FlowPrior
from ..region import ALPHA
from .propagation import Propagation


class Score(NamedTuple):
    """For the free parameters. `draws` has a row per draw, whose spread is the score's simulation error."""

    gradient: Array
    draws: Array


def statistics(prior: FlowPrior, means: Array, weighted: Array) -> Array:
    """-m'Q'm / 2 for each parameter, a row per matrix m of a stack, with `weighted` t = T A m.

    It is t'L m for the coefficient of a lag L, and t'V't / 2 for a parameter of the errors.
    """
    lags = np.column_stack([inner(weighted, lag) for lag in prior.parts(means)[0].lags(means)])
    sums = margins(weighted).astype(float)
    tie = inner(weighted, mirrored(weighted)) if prior.errors.structure.paired else np.zeros(len(means))
    zones = np.vecdot(prior.errors.zone_slopes(sums), sums)
    errors = np.column_stack([inner(weighted, weighted), tie, *zones, np.zeros(len(means))])
    return np.hstack([lags @ prior.lag.restriction.jacobian(prior.theta), errors / 2])


def score(state: Propagation) -> Score:
    """The statistic of the posterior mean m, less its average over the draws' own posterior means m*.

    Taking the prior's trace exactly and sampling only the posterior's would be far noisier. As the draws
    have beta estimated too, this is the score of the restricted likelihood.
    """
    prior, mean = state.prior, state.mean[None]

    def simulated(batch: slice) -> Array:
        errors, deviations = state.simulated_errors(batch)[1], state.deviations[batch]
        operator, precision = prior.parts(errors)
        means = np.array([prior.multiplier.solve(error) for error in errors], errors.dtype) - deviations
        return statistics(prior, means, precision.apply(errors - operator.apply(deviations)))

    draws = np.vstack(in_batches(simulated, len(state.noise), mean.size))
    gradient = statistics(prior, mean, prior.precision.apply(prior.operator.apply(mean)))[0] - draws.mean(axis=0)
    if state.region.free[ALPHA]:
        gradient[ALPHA] = state.observations.alpha_score(state.cavity, state.point[ALPHA])
    return Score(gradient[state.region.free], draws[:, state.region.free])


class Directions:
    """How each free parameter moves what the stand-ins are expected to show, as stacks times A.

    With the stand-ins' weighted residuals a = Q m held, `of_mean` is A d(A^-1 X beta), and `of_spread` is
    A d(Q^-1) a. `adjoints` holds A^-T L't for each entry of theta, whose lags are L.
    """

    def __init__(self, state: Propagation, trend: Array) -> None:
        prior, free, mean = state.prior, state.region.free, state.mean[None]
        operator, errors, jacobian = prior.operator, prior.errors, prior.lag.restriction.jacobian(prior.theta)
        weighted = prior.precision.apply(operator.apply(mean))

        def along_theta(field: Array, transposed: bool = False) -> Array:
            return np.tensordot(jacobian, np.concatenate(operator.lags(field, transposed)), (0, 0))

        self.adjoints = [prior.multiplier.solve(field, transposed=True) for field in along_theta(weighted, True)]
        lagged = along_theta(mean - trend)
        spreads = [field + errors.times(adjoint) for field, adjoint in zip(lagged, self.adjoints, strict=True)]
        spreads += [weighted[0], weighted[0].T, *spread(errors.zone_slopes(margins(weighted))[:, 0], len(trend))]
        # To the stand-ins, alpha is a variance that is added after the multiplier.
        spreads.append(operator.apply(operator.apply(weighted, transposed=True))[0])
        self.of_spread = np.array([field for field, used in zip(spreads, free, strict=True) if used])
        self.of_mean = np.zeros_like(self.of_spread)
        self.of_mean[: len(lagged)] = along_theta(trend[None])


def average_information(state: Propagation, directions: Directions, share: float) -> Array:
    """u'(Q^-1 + D^-1)^-1 u, where A u is the direction of the mean plus that of the spread over sqrt(2).

    With y = P^-1 Q u this is y'D y + (u - y)'Q (u - y). That form does not cancel at large counts, and
    its error is of second order in y's.
    """
    prior, pushed = state.prior, directions.of_mean + directions.of_spread / np.sqrt(2)
    targets = prior.pull(pushed)
    sizes = np.sqrt(inner(targets, targets))[:, None, None] + 1e-100
    solved = sizes * state.posterior.solve(targets / sizes, 0.0, share)
    rest = pushed - prior.operator.apply(solved)

    def products(first: Array, second: Array) -> Array:
        return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T

    information = products(solved, state.sites.weights * solved) + products(rest, prior.precision.apply(rest))
    return (information + information.T) / 2
