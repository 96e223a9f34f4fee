"""The five impacts of each zone variable of a gravity model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._progress import counted, tick
from ...algebra import Array
from ...algebra.flow_lag import FlowLag
from ...algebra.flow_spillover import TO_EFFECTS, Spillover
from ...algebra.pair_columns import Outer, PairColumn
from ...algebra.restrictions import FLOW_LAGS
from ...algebra.weight_matrix import Basis
from ...errors import InferenceWarning, InputError, some, warn
from ...inference.intervals import warn_of_shared_variables, without_rounding
from ...inference.zone_result import effect_index
from ...inputs.flow_design import Piece
from ...inputs.pairs import require_room
from .model import GravityModel

EFFECTS = ["origin", "destination", "intra", "network", "total"]


class Route(NamedTuple):
    """One way in which a zone variable reaches X beta: its side, and what multiplies it there."""

    side: int
    lagged: bool
    partners: tuple[str, ...]
    scale: float


def _zone_variables(piece: Piece, square: bool) -> list[str]:
    return [name[2:] if square else name for name in piece.sources if name[:2] in ("o_", "d_")]


def _term(piece: Piece, square: bool) -> str:
    return piece.zone_name if square and piece.side is not None else piece.name


def _warn_of_what_is_held(model: GravityModel, any_impacts: bool) -> None:
    square, sources = model.pairs.square, {}
    pieces = [piece for column in model.design.columns for piece in column.pieces]
    for piece in pieces:
        factor, _, level = _term(piece, square).partition("[")
        # A category coded both against a reference and in full is split over two sets of rows.
        in_full = level and not level.startswith("T.")
        sources[f"{factor} (every level)" if in_full else factor] = _zone_variables(piece, square)
    if model.exposure is not None:
        sources["the exposure"] = _zone_variables(model.exposure.columns[0].pieces[0], square)
    warn_of_shared_variables(sources)
    mixed = dict.fromkeys(piece.name for piece in pieces if piece.side is None and _zone_variables(piece, square))
    if mixed or not any_impacts:
        left_out = f"{some(mixed)} mixes the two ends of a flow" if mixed else "this model has no such term"
        warn(
            f"Impacts cover the terms that vary only by origin or by destination, and {left_out}. "
            "Write such terms apart, as in log(o_x) + log(d_x), or compare predict() on changed data.",
            InferenceWarning,
        )


class FlowImpacts:
    """`mean` gives the expected counts at some parameters; it is None for a Gaussian model.

    `held` says that it does not depend on them, as when it follows the observed flows.
    """

    def __init__(
        self,
        model: GravityModel,
        mean: Callable[[Array], Array] | None,
        scale: str,
        *,
        additive: bool = False,
        keep_margins: bool = False,
        held: bool = False,
    ) -> None:
        self.model, self.mean, self.additive, self.keep_margins = model, mean, additive, keep_margins
        self.as_counts = mean is not None and scale == "count"
        self.linear = not ((self.as_counts and not held) or additive or keep_margins)
        self.shocks: dict[Route, PairColumn] = {}
        self.uses: dict[str, list[tuple[int, Route]]] = {}
        for at, column in enumerate(model.design.columns):
            for piece in column.pieces:
                if piece.side is not None and _zone_variables(piece, False):
                    partners = tuple(other.name for other in column.pieces if other is not piece)
                    route = Route(piece.side, column.lagged_side is not None, partners, column.scale)
                    self.shocks.setdefault(route, column.product(model.pairs.shape, without=piece))
                    self.uses.setdefault(_term(piece, model.pairs.square), []).append((at, route))
        _warn_of_what_is_held(model, bool(self.uses))
        require_room(model.pairs.shape, 16 + 4 * len(self.shocks), "Finding the impacts")
        self.index = effect_index(list(self.uses), EFFECTS)
        self._moments: dict[Route, Array] = {}

    def _spillover(self, weights: Array) -> Spillover:
        model = self.model
        if model.weights is not None and (model.lag is not None or any(route.lagged for route in self.shocks)):
            bases = (model.lag or FlowLag(*model.weights, FLOW_LAGS["none"])).bases
        else:
            first, second = (Basis(np.zeros(n), np.eye(n), np.eye(n), True) for n in model.pairs.shape)
            bases = first, second
        return Spillover(bases, weights, model.pairs.square)

    def _rho(self, params: Array) -> Array:
        lag = self.model.lag
        return np.zeros(3) if lag is None else lag.restriction.rho(params[-lag.restriction.size :])

    def _mean_and_weights(self, params: Array) -> tuple[Array | None, Array]:
        """The mean if it is needed, and what each pair's change in the log mean counts for."""
        mean = self.mean(params) if self.mean is not None and (self.as_counts or not self.linear) else None
        return mean, mean if self.as_counts and mean is not None else np.ones(self.model.pairs.shape)

    def _sums_by_zone(self, params: Array, means: Array | None = None) -> dict[Route, Array]:
        model = self.model
        mean, weights = self._mean_and_weights(params) if means is None else (means, means)
        own: Array | float = 1.0
        if self.keep_margins and mean is not None:
            return {route: self._balanced_sums(route, params, mean, weights) for route in self.shocks}
        if self.additive and model.lag is not None:
            beta, theta = np.split(params, [len(model.design.columns)])
            own = np.exp(model.offset + model.columns().dot(beta))
            weights = weights / model.lag.multiplier(theta).solve(np.asarray(own))
        spillover = self._spillover(weights)
        gains = spillover.gains(self._rho(params))

        def sums(route: Route, shock: Array) -> Array:
            if not (route.lagged and isinstance(own, np.ndarray) and model.weights is not None):
                return spillover.by_zone(gains, route.side, own * shock, route.lagged)
            # A Durbin term varies on one side only, and scales each neighbour's own flows.
            by_zone = shock.take(0, axis=1 - route.side)
            return by_zone * spillover.through_neighbours(gains, route.side, own, model.weights[route.side].sparse)

        return {route: sums(route, shock.dense()) for route, shock in self.shocks.items()}

    def _balanced_sums(self, route: Route, params: Array, mean: Array, weights: Array) -> Array:
        """With the other side's totals held, a zone gains only what it takes from its rivals."""
        model, shock, side = self.model, self.shocks[route], route.side
        vectors = (shock.left, shock.right) if isinstance(shock, Outer) else None
        if (
            vectors is None
            or (vectors[1 - side] != 1).any()
            or (model.effects.origin, model.effects.destination)[side]
            or (model.lag is not None and model.weights is not None and not model.weights[1 - side].keeps_constants)
        ):
            raise InputError(
                "Impacts with the totals held need plain zone terms on the unconstrained side, and row-standardised "
                "weights without islands. Pass keep_margins=False to hold the fixed effects instead, or use predict()."
            )
        change = np.diag(vectors[side])
        if route.lagged and model.weights is not None:
            change = model.weights[side].operator @ change
        if model.lag is not None:
            change = model.lag.multiplier(params[-model.lag.restriction.size :]).solve_side(side, change)
        mean, weights = (mean, weights) if side else (mean.T, weights.T)
        totals = mean.sum(axis=1, keepdims=True)
        offset = (mean / np.where(totals > 0, totals, 1.0)) @ change
        weights = weights * (totals > 0)
        by_line = weights @ change - weights.sum(axis=1, keepdims=True) * offset
        sums = np.zeros((4, len(change)))
        sums[1 + side] = (weights * (np.diagonal(change) - offset)).sum(axis=0)
        sums[3] = by_line.sum(axis=0)
        if model.pairs.square:
            sums[0] = np.diagonal(weights) * (np.diagonal(change) - np.diagonal(offset))
            sums[2 - side] = np.diagonal(by_line)
        return sums

    def _effects(self, params: Array, sums: dict[Route, Array]) -> list[Array]:
        shape, lag = self.model.pairs.shape, self.model.lag
        exact = lag is None or self.keep_margins or all(basis.exact for basis in lag.bases)
        totals = (
            sum(params[at] * sums[route] / shape[1 - route.side] for at, route in uses) for uses in self.uses.values()
        )
        return [without_rounding(TO_EFFECTS @ total, 0, 1e-12 if exact else 1e-8) for total in totals]

    def averages(self, draws: Array) -> Array:
        """The effects averaged over zones, for each row of parameters."""
        if self.linear and not self._moments:
            self._fixed = self._spillover(self._mean_and_weights(draws[0])[1])
            for route, shock in self.shocks.items():
                self._moments[route] = self._fixed.moments(route.side, shock.dense(), route.lagged)
        rows, rho, sums = [], None, {}
        for params in draws:
            tick()
            if not self.linear:
                sums = {route: by_zone.mean(axis=1) for route, by_zone in self._sums_by_zone(params).items()}
            elif rho is None or not np.array_equal(rho, self._rho(params)):
                rho = self._rho(params)
                gains = self._fixed.gains(rho).ravel()
                sums = {route: (moments @ gains).real for route, moments in self._moments.items()}
            rows.append(np.concatenate(self._effects(params, sums)))
        return np.array(rows)

    def spread_over(self, means: Iterable[Array], params: Array) -> Array:
        """The standard deviation of the averages on the count scale over some means; zeros without any."""
        rows = []
        for mean in counted(means if self.as_counts and self.uses else ()):
            sums = {route: by_zone.mean(axis=1) for route, by_zone in self._sums_by_zone(params, mean).items()}
            rows.append(np.concatenate(self._effects(params, sums)))
        return np.std(rows, axis=0, ddof=1) if rows else np.zeros(len(self.index))

    def by_zone(self, params: Array) -> pd.DataFrame:
        pairs = self.model.pairs
        effects = self._effects(params, self._sums_by_zone(params)) if self.uses else []
        ids = pairs.origins.index
        if not pairs.square:
            ids = pd.concat({"origin": pairs.origins[[]], "destination": pairs.destinations[[]]}, names=["layer"]).index
        table = np.full((len(ids), len(self.index)), np.nan)
        for at, (uses, values) in enumerate(zip(self.uses.values(), effects, strict=True)):
            start = 0 if pairs.square or uses[0][1].side == 0 else pairs.shape[0]
            table[start : start + values.shape[1], 5 * at : 5 * at + 5] = values.T
        return pd.DataFrame(table, ids.copy(), self.index)
