"""Full maximum likelihood for log(mu) = offset + A^-1 X beta."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...algebra import Array
from ...algebra.columns import Columns
from ...algebra.fixed_effects import Projection
from ...algebra.lag import Lag, Multiplier
from .problem import CountFit, CountProblem, check_lags_identified, covariance, finished
from .scoring import Point, State

# How many further starts are climbed, by the number of observations that each step costs.
_RESTARTS = ((30_000, 9), (300_000, 3), (np.inf, 1))
_ONE_LAG_RESTARTS_UP_TO = 20_000


class Plain(Point):
    """No lags: an ordinary generalised linear model."""

    linear: Columns

    def __init__(self, columns: Columns, params: Array) -> None:
        self.linear, self.params, self.eta = columns, params, columns.dot(params)

    def moved(self, params: Array) -> Plain:
        return Plain(self.linear, params)

    def jacobian(self) -> Columns:
        return self.linear

    def curvature(self, score: Array, jacobian: Columns) -> Array:
        return np.zeros((len(self.params),) * 2)


class Lagged(Point):
    linear: Columns
    multiplier: Multiplier

    def __init__(self, columns: Columns, lag: Lag, params: Array, like: Lagged | None = None) -> None:
        self.columns, self.lag, self.params = columns, lag, params
        self.theta = params[columns.size :]
        if like is not None and np.array_equal(like.theta, self.theta):
            self.multiplier, self.linear = like.multiplier, like.linear
        else:
            self.multiplier = lag.multiplier(self.theta)
            self.linear = self.multiplier.solve_columns(columns)

    @cached_property
    def eta(self) -> Array:  # type: ignore[override]
        return self.linear.dot(self.params[: self.columns.size])

    def moved(self, params: Array) -> Lagged:
        return Lagged(self.columns, self.lag, params, self)

    def jacobian(self) -> Columns:
        return self.linear.extended(self.multiplier.solve_lags(self.eta, self.lag.restriction.jacobian(self.theta)))

    def curvature(self, score: Array, jacobian: Columns) -> Array:
        return lag_curvature(self.lag, self.theta, self.multiplier.solve(score, transposed=True), self.eta, jacobian)


def lag_curvature(lag: Lag, theta: Array, adjoint: Array, solution: Array, jacobian: Columns) -> Array:
    """The second derivatives of solution = A^-1 m that pass through A, summed against A' adjoint."""
    restriction = lag.restriction
    products, slopes = np.zeros((restriction.lags, jacobian.size)), np.zeros(restriction.lags)
    for index in restriction.used:
        pulled = lag.apply(index, adjoint, transposed=True)
        products[index], slopes[index] = jacobian.tdot(pulled), np.vdot(pulled, solution)
    half = np.zeros((jacobian.size,) * 2)
    half[-len(theta) :] = restriction.jacobian(theta).T @ products
    half[-len(theta) :, -len(theta) :] += restriction.curvature(slopes) / 2
    return half + half.T


def fit_without_lags(problem: CountProblem) -> State:
    start = problem.scoring.first_guess(Plain(problem.columns, np.zeros(problem.columns.size)))
    return problem.scoring.climb(start, np.zeros((0, 0)))


def with_lags_at_zero(problem: CountProblem, plain: State) -> State:
    """The fit without lags as a state of the model with them, once it is clear that they are identified."""
    assert problem.lag is not None
    point = Lagged(problem.columns, problem.lag, np.r_[plain.point.params, np.zeros(problem.lag.restriction.size)])
    state = problem.scoring.state(point, plain.effects, plain.alpha)
    check_lags_identified(problem, state)
    return state


def _other_starts(problem: CountProblem, lag: Lag, best: State) -> list[State]:
    """The most promising of the lag's starts, each with beta refitted to mimic the best fit so far."""
    scoring, size = problem.scoring, best.eta.size
    if lag.restriction.lags == 1 and size > _ONE_LAG_RESTARTS_UP_TO:
        return []
    count = next(count for most, count in _RESTARTS if size <= most)
    weights = best.mu / (1 + best.alpha * best.mu)
    solver = scoring.effects.solver(weights)
    starts: list[State] = []
    for theta in lag.starts():
        point = Lagged(problem.columns, lag, np.r_[np.zeros(problem.columns.size), theta])
        projection = Projection(point.linear, weights, scoring.effects, solver)
        starts.append(scoring.refitted(point, projection, best.eta, best.alpha))
        starts = sorted(starts, key=lambda state: -state.logll)[:count]
    return starts


def estimate(problem: CountProblem) -> CountFit:
    scoring, lag, state, notes = problem.scoring, problem.lag, fit_without_lags(problem), []
    if lag is not None:
        maxima = [scoring.climb(with_lags_at_zero(problem, state), lag.limits)]
        for start in _other_starts(problem, lag, maxima[0]):
            found = scoring.climb(start, lag.limits, maxima)
            if all(abs(found.logll - other.logll) > 1e-4 for other in maxima):
                maxima.append(found)
        state, *lower = sorted(maxima, key=lambda found: -found.logll)
        if lower:
            notes.append(
                f"The likelihood has several local maxima. This is the highest of {len(maxima)} found; the next is "
                f"{state.logll - lower[0].logll:,.2f} lower, at "
                f"{lower[0].point.params[problem.columns.size :].round(3)}."
            )
    cov = problem.cov or "classical"
    matrix, alpha_error = covariance(problem, state, scoring.local(state), cov)
    return replace(finished(state, matrix, cov), alpha_error=alpha_error, notes=notes)
