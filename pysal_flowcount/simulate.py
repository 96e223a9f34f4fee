"""Simulated data with known parameters, for trying the models and testing them.

Each function takes `zones`: a number of square cells of 10 km, or a GeoDataFrame of your own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy import sparse

from .algebra import Array, Sparse
from .algebra.coupled import CoupledSystem
from .algebra.eigenvectors import leading_eigenvectors
from .algebra.fixed_effects import FixedEffects
from .algebra.flow_errors import ErrorParams, ErrorStructure, FlowErrors, spread
from .algebra.flow_lag import FlowLag
from .algebra.lag import Lag
from .algebra.restrictions import FLOW_LAGS
from .algebra.weight_matrix import WeightMatrix
from .algebra.zone_lag import ZoneLag
from .errors import InputError, check_choice, check_count
from .inputs.distances import kilometres, nearest
from .inputs.flows import Flows
from .inputs.frames import zone_frame
from .inputs.neighbours import default_links
from .inputs.pairs import require_room
from .inputs.weights import WeightsLike, prepare_weights

__all__ = ["Simulated", "count_lag", "esf_logit", "gravity", "simultaneous"]

_CELL_METRES = 10_000.0
_REACH = 8


@dataclass(frozen=True, eq=False)
class Simulated:
    """A simulated sample, and the model that made it.

    Attributes
    ----------
    formula : str, or a pair for `simultaneous`
    data : GeoDataFrame, or Flows for `gravity`
    w : sparse matrix in the zones' order, or a pair for `simultaneous`
    params : Series
        The true parameters, labelled as a fit labels them.
    table : DataFrame or None
        For `gravity`, the long table, which also holds the flows that `data` hides. For counts with
        correlated errors, its `mean` is each count's mean given the errors that were drawn.
    error_params : Series or None
        The true parameters of correlated errors.
    """

    formula: str | tuple[str, str]
    data: gpd.GeoDataFrame | Flows
    w: Sparse | tuple[Sparse, Sparse]
    params: pd.Series
    table: pd.DataFrame | None = None
    error_params: pd.Series | None = None


def _zones(zones: int | pd.DataFrame) -> pd.DataFrame:
    if isinstance(zones, pd.DataFrame):
        return zone_frame(zones, "zones")
    check_count("zones", zones, 4)
    y, x = _CELL_METRES * np.array(np.divmod(np.arange(zones), int(np.ceil(np.sqrt(zones)))))
    ids = pd.Index([f"z{at:0{len(str(zones))}d}" for at in range(zones)], name="id")
    return gpd.GeoDataFrame(index=ids, geometry=shapely.box(x, y, x + _CELL_METRES, y + _CELL_METRES), crs=6933)


def _spread(lag: Lag, theta: ArrayLike, field: Array) -> Array:
    theta = np.atleast_1d(np.asarray(theta, dtype=float))
    if theta.shape != (lag.restriction.size,) or lag.margin(theta) <= 0:
        raise InputError(f"rho must be {lag.restriction.size} number(s) in the feasible range, not {theta.tolist()}.")
    return lag.multiplier(theta).solve(field)


def _counts(
    lag: Lag,
    theta: ArrayLike,
    linear: Array,
    exposure: Array | float,
    family: str,
    alpha: float,
    additive: bool,
    rng: np.random.Generator,
) -> Array:
    mean = (
        _spread(lag, theta, exposure * np.exp(linear)) if additive else exposure * np.exp(_spread(lag, theta, linear))
    )
    if not 0 <= mean.min() <= mean.max() < 1e15:
        raise InputError(
            "These parameters give means that are negative or too large to draw. Use a smaller beta or rho."
        )
    return rng.poisson(mean * rng.gamma(1 / alpha, alpha, mean.shape) if family == "negbin" and alpha else mean)


def _error_truth(given: Mapping[str, float], sig2: float) -> pd.Series:
    usual = {"sig2": sig2, "sig2_origin": 0.04, "sig2_destination": 0.06}
    usual |= {"zone_correlation": 0.4, "lambda": 0.5, "reciprocity": 0.3}
    for name in dict(given):
        check_choice("error_params", name, list(usual))
    truth = pd.Series(usual | dict(given), dtype=float)
    if not (truth["sig2"] > 0 and truth[1:3].min() >= 0 and truth[3:].abs().max() <= 1 and abs(truth["lambda"]) < 1):
        raise InputError(
            "error_params needs a positive sig2, no negative variance, and the rest between -1 and 1, not "
            f"{truth.to_dict()}."
        )
    return truth


def _correlated_errors(truth: pd.Series, w: WeightMatrix, rng: np.random.Generator) -> Array:
    sig2, origin, destination, correlation, lam, reciprocity = truth
    params = ErrorParams(
        sig2, sig2 * reciprocity, origin, correlation * np.sqrt(origin * destination), destination, lam
    )
    errors = FlowErrors(ErrorStructure((w, w), FixedEffects(), FixedEffects(True, True), paired=True), params)
    effects = errors.draw_effects(rng.normal(size=(1, 2 * w.n)))[0]
    return spread(effects, w.n) + errors.draw_pairs(rng.normal(size=(w.n, w.n)))


def gravity(
    zones: int | pd.DataFrame = 36,
    *,
    rho: Sequence[float] = (0.4, 0.3, -0.1),
    beta: Sequence[float] = (2.0, 0.5, 0.4, -0.3),
    family: str = "gaussian",
    sigma: float = 1.0,
    alpha: float = 0.5,
    additive: bool = False,
    errors: str = "independent",
    error_params: Mapping[str, float] | None = None,
    intrazonal: str = "observed",
    w: WeightsLike | None = None,
    seed: int | None = None,
) -> Simulated:
    """Simulate flows from ``flow ~ o_x + d_x + log(distance)`` with three spatial lags.

    Parameters
    ----------
    zones : int or GeoDataFrame
    rho : three floats
        rho_o, rho_d and rho_w.
    beta : four floats
        The intercept and the three slopes.
    family : {"gaussian", "poisson", "negbin"}
    sigma, alpha : float
        The Gaussian error's standard deviation, and the negative binomial dispersion.
    additive : bool
        Draw counts from the additive model.
    errors : {"independent", "correlated"}
    error_params : dict, optional
        For correlated errors, any of `sig2` (0.25, or `sigma` squared for Gaussian flows), `sig2_origin`
        (0.04), `sig2_destination` (0.06), `zone_correlation` (0.4), `lambda` (0.5) and `reciprocity` (0.3).
    intrazonal : {"observed", "missing"}
        As for `Flows`.
    w : Graph, W or matrix, optional
    seed : int, optional

    Returns
    -------
    Simulated
    """
    check_choice("family", family, ("gaussian", "poisson", "negbin"))
    check_choice("errors", errors, ("independent", "correlated"))
    if errors == "independent" and error_params is not None:
        raise InputError('error_params are those of correlated errors. Pass errors="correlated" too.')
    if errors == "correlated" and additive:
        raise InputError("The additive model has no correlated errors. Leave one of the two out.")
    frame, rng = _zones(zones), np.random.default_rng(seed)
    require_room((len(frame),) * 2, 20, "Simulating flows")
    frame["x"] = x = rng.normal(size=len(frame))
    weights = prepare_weights(w, frame).matrix
    lag = FlowLag(weights, weights, FLOW_LAGS["all"])
    linear = beta[0] + beta[1] * x[:, None] + beta[2] * x + beta[3] * np.log(kilometres(frame.geometry))
    truth, extra = None, {}
    if errors == "correlated":
        truth = _error_truth(error_params or {}, sigma**2 if family == "gaussian" else 0.25)
        linear = linear + _correlated_errors(truth, weights, rng)
        extra = {} if family == "gaussian" else {"mean": np.exp(_spread(lag, rho, linear)).ravel()}
    elif family == "gaussian":
        linear = linear + rng.normal(0, sigma, linear.shape)
    if family == "gaussian":
        flow = _spread(lag, rho, linear)
    else:
        flow = _counts(lag, rho, linear, 1.0, family, alpha, additive, rng)
    pairs = pd.MultiIndex.from_product([frame.index] * 2, names=["origin", "destination"])
    table = pairs.to_frame(index=False).assign(flow=flow.ravel())
    params = pd.Series([*beta, *rho], ["Intercept", "o_x", "d_x", "log(distance)", *lag.restriction.names], dtype=float)
    flows = Flows(table, frame, intrazonal=intrazonal)  # type: ignore[arg-type]
    return Simulated("flow ~ o_x + d_x + log(distance)", flows, weights.sparse, params, table.assign(**extra), truth)


def count_lag(
    zones: int | pd.DataFrame = 400,
    *,
    rho: float = 0.5,
    beta: Sequence[float] = (1.0, 0.5, -0.3),
    family: str = "poisson",
    alpha: float = 0.5,
    additive: bool = False,
    exposure: bool = False,
    w: WeightsLike | None = None,
    seed: int | None = None,
) -> Simulated:
    """Simulate counts from ``y ~ x1 + x2 + ...`` with a spatial lag.

    Parameters
    ----------
    zones : int or GeoDataFrame
    rho : float
    beta : sequence of float
        The intercept, then a slope for each standard normal regressor.
    family : {"poisson", "negbin"}
    alpha : float
        The negative binomial dispersion.
    additive : bool
        Draw from the additive model.
    exposure : bool
        Scale the means by a log-normal column called `exposure`.
    w : Graph, W or matrix, optional
    seed : int, optional

    Returns
    -------
    Simulated
    """
    check_choice("family", family, ("poisson", "negbin"))
    frame, rng = _zones(zones), np.random.default_rng(seed)
    names = [f"x{at}" for at in range(1, len(beta))]
    frame[names] = x = rng.normal(size=(len(frame), len(names)))
    sizes = rng.lognormal(0, 0.5, len(frame)) if exposure else 1.0
    if exposure:
        frame["exposure"] = sizes
    weights = prepare_weights(w, frame).matrix
    frame["y"] = _counts(ZoneLag(weights), rho, beta[0] + x @ beta[1:], sizes, family, alpha, additive, rng)
    params = pd.Series([*beta, rho], ["Intercept", *names, "rho"], dtype=float)
    return Simulated(f"y ~ {' + '.join(names) or 1}", frame, weights.sparse, params)


def _shares(closest: Array, sizes: Array, decay: float) -> WeightMatrix:
    """Column j shares zone j out among itself and its nearest zones, by their size and their rank."""
    count = len(sizes)
    rows = np.column_stack([np.arange(count), closest])
    pulls = sizes[rows] * np.exp(-decay * np.sqrt(np.arange(rows.shape[1])))
    shares = (pulls / pulls.sum(axis=1, keepdims=True)).ravel()
    return WeightMatrix(sparse.coo_array((shares, (rows.ravel(), np.repeat(np.arange(count), rows.shape[1])))))


def simultaneous(
    zones: int | pd.DataFrame = 200,
    *,
    rho: Sequence[float] = (2.0, 0.2),
    beta1: Sequence[float] = (5.0, 1.5),
    beta2: Sequence[float] = (2.0, 1.5),
    sigma: Sequence[float] = (2.0, 1.0),
    seed: int | None = None,
) -> Simulated:
    """Simulate ``people ~ housing`` and ``jobs ~ industry``, tied by commuting and shopping shares.

    Parameters
    ----------
    zones : int or GeoDataFrame
    rho : two floats
        People per job within commuting reach, and jobs per person within shopping reach.
    beta1, beta2 : two floats each
        The intercept and the slope of each equation.
    sigma : two floats
        The errors' standard deviations.
    seed : int, optional

    Returns
    -------
    Simulated
    """
    frame, rng = _zones(zones), np.random.default_rng(seed)
    if abs(rho[0] * rho[1]) >= 1:
        raise InputError(f"rho={tuple(rho)} is unstable. Its product must lie between -1 and 1.")
    closest, sizes = nearest(frame.geometry, min(_REACH, len(frame) - 1)), rng.lognormal(0, 0.5, len(frame))
    system = CoupledSystem(_shares(closest, sizes, 0.8), _shares(closest, sizes, 1.4))
    frame["housing"], frame["industry"] = x = rng.lognormal(0.5, 0.6, (2, len(frame)))
    top, bottom = (rng.normal(b[0] + b[1] * column, s) for b, column, s in zip((beta1, beta2), x, sigma, strict=True))
    frame["people"], frame["jobs"] = system.solve(np.asarray(rho, dtype=float), top, bottom)
    labels = [
        (y, term) for y, name in (("people", "housing"), ("jobs", "industry")) for term in ("Intercept", name, "rho")
    ]
    params = pd.Series([*beta1, rho[0], *beta2, rho[1]], pd.MultiIndex.from_tuples(labels, names=["response", "term"]))
    return Simulated(
        ("people ~ housing", "jobs ~ industry"), frame, (system.first.sparse, system.second.sparse), params
    )


def esf_logit(
    zones: int | pd.DataFrame = 900,
    *,
    beta: Sequence[Sequence[float]] = ((0.3, 1.0, 0.0), (-0.3, -0.5, 0.8)),
    strength: float = 1.5,
    patterns: int = 30,
    seed: int | None = None,
) -> Simulated:
    """Simulate classes from ``land_use ~ x1 + x2 + ...`` and a smooth spatial term for each class.

    Parameters
    ----------
    zones : int or GeoDataFrame
    beta : rows of floats
        For each class but the first, its intercept and slopes. Classes are called `c0`, `c1` and so on.
    strength : float
        The typical standard deviation of a class's spatial term, in log odds.
    patterns : int
        At most this many leading Moran eigenvectors make up the spatial terms.
    seed : int, optional

    Returns
    -------
    Simulated
    """
    frame, rng, slopes = (
        _zones(zones),
        np.random.default_rng(seed),
        np.atleast_2d(np.asarray(beta, dtype=float)),
    )
    names, classes = (
        [f"x{at}" for at in range(1, slopes.shape[1])],
        [f"c{at}" for at in range(len(slopes) + 1)],
    )
    frame[names] = x = rng.normal(size=(len(frame), len(names)))
    links = default_links(frame)[0]
    vectors = leading_eigenvectors(links, 0.5, patterns).vectors
    # Projecting white noise gives the same field whichever basis spans a repeated eigenvalue.
    utility = vectors @ (vectors.T @ rng.normal(size=(len(frame), len(classes))))
    utility *= strength * np.sqrt(len(frame) / max(vectors.shape[1], 1))
    utility[:, 1:] += slopes[:, 0] + x @ slopes[:, 1:].T
    frame["land_use"] = np.array(classes)[(utility + rng.gumbel(size=utility.shape)).argmax(axis=1)]
    labels = pd.MultiIndex.from_product([classes[1:], ["Intercept", *names]], names=["class", "term"])
    return Simulated(f"land_use ~ {' + '.join(names) or 1}", frame, links, pd.Series(slopes.ravel(), labels))
