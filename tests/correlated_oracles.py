"""The model with correlated errors written out with dense matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

import pysal_flowcount as fc

from .oracles import RESTRICTIONS, flow_lags, islands_expected, normal_logpdf, operator
from .regions import dense_weights, graph, long_table, region, standardised

TRUTH = {
    "sig2": 0.2,
    "sig2_origin": 0.15,
    "sig2_destination": 0.2,
    "zone_correlation": 0.3,
    "lambda": 0.3,
    "reciprocity": 0.4,
}


def dummies(shape):
    return np.kron(np.eye(shape[0]), np.ones((shape[1], 1))), np.kron(np.ones((shape[0], 1)), np.eye(shape[1]))


def zone_covariance(first, second, errors):
    """A parameter that is not listed is zero."""
    origin, destination = errors.get("sig2_origin", 0), errors.get("sig2_destination", 0)
    cross = errors.get("zone_correlation", 0) * np.sqrt(origin * destination) * np.eye(len(first), len(second))
    inner = np.block([[origin * np.eye(len(first)), cross], [cross.T, destination * np.eye(len(second))]])
    spread = np.linalg.inv(np.eye(len(inner)) - errors.get("lambda", 0) * block_diag(first, second))
    return spread @ inner @ spread.T


def error_covariance(first, second, errors):
    size, z = len(first) * len(second), np.hstack(dummies((len(first), len(second))))
    swap = np.eye(size)[np.arange(size).reshape(len(first), -1).T.ravel()]
    pairs = errors["sig2"] * (np.eye(size) + errors.get("reciprocity", 0) * swap)
    return pairs + z @ zone_covariance(first, second, errors) @ z.T


@dataclass
class CorrelatedCase:
    """Simulated flows with shuffled string ids. `second` is None, "layer" or another kind of weights."""

    kind: str = "queen"
    family: str = "gaussian"
    n: int = 12
    hidden: str | float | None = None
    second: str | None = None
    level: float = 1.5
    seed: int = 0
    model: str = "lag"
    standardize: bool = True
    formula = "flow ~ o_a + d_b + cost"

    def __post_init__(self):
        rng, self.zones = np.random.default_rng(self.seed), region(self.n, self.seed)
        self.ends = region(self.n - 3, self.seed + 1) if self.second == "layer" else self.zones
        kinds = self.kind, self.kind if self.second in (None, "layer") else self.second
        links = [dense_weights(layer, kind) for layer, kind in zip((self.zones, self.ends), kinds, strict=True)]
        if not self.standardize:
            links = [each / np.abs(np.linalg.eigvals(each)).max() for each in links]
        self.graphs = graph(links[0], self.zones.index), graph(links[1], self.ends.index) if self.second else None
        self.w, self.shape = (
            [standardised(each) if self.standardize else each for each in links],
            (len(self.zones), len(self.ends)),
        )
        size, self.lags = np.prod(self.shape), flow_lags(*self.w)
        cost = rng.normal(size=size)
        zone_terms = np.repeat(self.zones.a, self.shape[1]), np.tile(self.ends.b, self.shape[0])
        self.x = np.column_stack([np.ones(size), *zone_terms, cost])
        truth = TRUTH | ({"zone_correlation": 0, "reciprocity": 0} if self.second == "layer" else {})
        errors = np.linalg.cholesky(error_covariance(*self.w, truth)) @ rng.normal(size=size)
        a = operator(self.lags, [0.3, 0.2, -0.15])
        self.y = np.linalg.solve(a, self.regressors(a) @ [self.level, 0.4, 0.3, -0.6] + errors)
        if self.family != "gaussian":
            self.y = 1.0 * rng.poisson(np.exp(self.y) * (rng.gamma(4, 0.25, size) if self.family == "negbin" else 1))
        if self.hidden:
            self.y[np.eye(self.n).ravel() > 0 if self.hidden == "diagonal" else rng.random(size) < self.hidden] = np.nan
        self.seen = ~np.isnan(self.y)
        self.table = long_table(self.zones, self.ends, flow=self.y, cost=cost)

    def regressors(self, a, x=None):
        """Those of A eta."""
        x = self.x if x is None else x
        return x if self.model == "lag" else a @ x

    def flows(self, table=None, **options):
        table = (self.table if table is None else table).sample(frac=1, random_state=0)
        return fc.Flows(table, self.zones, destinations=self.ends if self.second == "layer" else None, **options)

    def fit(self, formula=None, flows=None, **options):
        options = {"family": self.family, "errors": "correlated", "w_destination": self.graphs[1]} | options
        options = {"model": self.model, "standardize": self.standardize} | options
        with islands_expected(self.kind):
            return fc.gravity(formula or self.formula, flows or self.flows(), self.graphs[0], **options)

    def law(self, lags, params, errors, x=None):
        """The mean and covariance of the latent flows."""
        x = self.x if x is None else x
        inverse = np.linalg.inv(a := operator(self.lags, RESTRICTIONS[lags](params[x.shape[1] :])))
        return inverse @ self.regressors(a, x) @ params[: x.shape[1]], inverse @ error_covariance(
            *self.w, errors
        ) @ inverse.T

    def logll(self, lags, params, errors, x=None):
        mean, covariance = self.law(lags, params, errors, x)
        return normal_logpdf((self.y - mean)[self.seen], covariance[np.ix_(self.seen, self.seen)])
