"""The models written out with dense matrices and explicit Kronecker products."""

import contextlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import solve_triangular

import pysal_flowcount as fc

from .regions import dense_weights, graph, long_table, region, standardised

RESTRICTIONS = {
    "all": lambda t: t,
    "separable": lambda t: [t[0], t[1], -t[0] * t[1]],
    "origin+destination": lambda t: [t[0], t[1], 0],
    "equal": lambda t: [t[0]] * 3,
    "origin=destination": lambda t: [t[0], t[0], 0],
    "cross": lambda t: [0, 0, t[0]],
    "origin": lambda t: [t[0], 0, 0],
    "destination": lambda t: [0, t[0], 0],
    "none": lambda t: [0, 0, 0],
}


def flow_lags(first, second):
    return [np.kron(first, np.eye(len(second))), np.kron(np.eye(len(first)), second), np.kron(first, second)]


def operator(lags, rho):
    return np.eye(len(lags[0])) - sum(r * lag for r, lag in zip(rho, lags, strict=True))


def gaussian_logll(y, mean, a, sig2):
    """The density of the observed entries of y, where A y is normal about `mean`."""
    seen, inverse = ~np.isnan(y), np.linalg.inv(a)
    return normal_logpdf((y - inverse @ mean)[seen], sig2 * inverse[seen] @ inverse[seen].T)


def normal_logpdf(errors, covariance):
    factor = np.linalg.cholesky(covariance)
    white = solve_triangular(factor, errors, lower=True)
    return -(len(errors) * np.log(2 * np.pi) + white @ white) / 2 - np.log(np.diag(factor)).sum()


def count_logll(y, mu, alpha):
    seen = ~np.isnan(y)
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mu[seen])) if alpha else stats.poisson(mu[seen])
    return law.logpmf(y[seen]).sum()


def derivatives(function, point, steps):
    """The gradient and Hessian by central differences."""
    shifts = np.diag(steps)
    gradient = np.array([function(point + s) - function(point - s) for s in shifts]) / (2 * steps)
    hessian = np.zeros((len(point),) * 2)
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [u * v * function(point + u * shifts[i] + v * shifts[j]) for u in (1, -1) for v in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i] * steps[j])
    return gradient, hessian


def assert_is_maximum(fit, logll, nuisance=()):
    """The fit has this likelihood's value, sits at its peak, and has its inverse curvature as covariance."""
    point, k = np.r_[fit.params, nuisance], len(fit.params)
    assert fit.converged
    assert fit.logll == pytest.approx(logll(point), abs=1e-7)
    spreads = np.diag(np.linalg.inv(fit.vm)) ** -0.5
    gradient, hessian = derivatives(logll, point, 3e-3 * np.r_[spreads, np.full(len(nuisance), 0.1)])
    covariance = np.linalg.inv(-hessian)
    assert gradient @ covariance @ gradient < 1e-8
    scale = np.outer(fit.std_err, fit.std_err)
    assert fit.vm / scale == pytest.approx(covariance[:k, :k] / scale, abs=1e-3)


def islands_expected(kind):
    return pytest.warns(fc.IslandWarning) if kind == "islands" else contextlib.nullcontext()


@dataclass
class FlowCase:
    """Flows on a small region, with the matrices that the formula stands for."""

    kind: str
    family: str = "gaussian"
    n: int = 11
    hidden: str | None = None
    seed: int = 0
    formula = "flow ~ o_a + d_b + cost"

    def __post_init__(self):
        rng, n = np.random.default_rng(self.seed), self.n
        self.zones = region(n, self.seed)
        links = dense_weights(self.zones, self.kind)
        self.graph, self.w = graph(links, self.zones.index), standardised(links)
        self.lags, self.cost = flow_lags(self.w, self.w), rng.normal(size=n * n)
        self.x = np.column_stack([np.ones(n * n), np.repeat(self.zones.a, n), np.tile(self.zones.b, n), self.cost])
        a, mean = operator(self.lags, [0.3, 0.2, -0.15]), self.x @ [2.0, 0.4, 0.3, -0.6]
        if self.family == "gaussian":
            self.y = np.linalg.solve(a, mean + 0.5 * rng.normal(size=n * n))
        else:
            mu = np.exp(np.linalg.solve(a, mean))
            self.y = 1.0 * rng.poisson(mu * rng.gamma(10, 0.1, n * n) if self.family == "negbin" else mu)
        if self.hidden:
            self.y[np.eye(n, dtype=bool).ravel() if self.hidden == "diagonal" else rng.random(n * n) < 0.15] = np.nan
        self.table = long_table(self.zones, flow=self.y, cost=self.cost)
        self.flows = fc.Flows(self.table.sample(frac=1, random_state=0), self.zones)

    def fit(self, formula=None, **options):
        with islands_expected(self.kind):
            return fc.gravity(formula or self.formula, self.flows, self.graph, **{"family": self.family} | options)

    def logll(self, lags, x=None):
        """A function of (beta, theta), then the log of sig2 or of alpha if the family has one."""
        x = self.x if x is None else x

        seen = ~np.isnan(self.y)

        @cache  # most of the differences leave rho as it was
        def spread(rho):
            inverse = np.linalg.inv(operator(self.lags, rho))
            return inverse @ x, inverse[seen] @ inverse[seen].T

        def value(point):
            regressors, covariance = spread(tuple(RESTRICTIONS[lags](point[x.shape[1] :][:3])))
            mean, scale = regressors @ point[: x.shape[1]], np.exp(point[-1])
            if self.family == "gaussian":
                return normal_logpdf((self.y - mean)[seen], scale * covariance)
            return count_logll(self.y, np.exp(mean), scale * (self.family == "negbin"))

        return value


def flow_effects_by_differences(fit, zones, column, change=lambda values: values, step=1e-5, **options):
    """Each zone's five effects, from predictions with that zone's value moved."""
    n, rows = len(zones), []
    for at in range(n):
        up, down = (
            change(fit.predict(zones.assign(**{column: zones[column] + s * (np.arange(n) == at)}), **options))
            for s in (step, -step)
        )
        moved = (up - down).to_numpy().reshape(n, n) / (2 * step)
        own, row, line, total = moved[at, at], moved[at].sum(), moved[:, at].sum(), moved.sum()
        rows.append([row - own, line - own, own, total - row - line + own, total])
    return np.array(rows) / n


def zone_effects_by_differences(predict, zones, column, step=1e-5):
    """Each zone's direct, indirect and total effect."""
    n = len(zones)
    moved = [[predict(zones.assign(**{column: zones[column] + s * row})) for row in np.eye(n)] for s in (step, -step)]
    slopes = (np.array(moved[0]) - np.array(moved[1])).T / (2 * step)
    return np.column_stack([np.diag(slopes), slopes.sum(axis=1) - np.diag(slopes), slopes.sum(axis=1)])
