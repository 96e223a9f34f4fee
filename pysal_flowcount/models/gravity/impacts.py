"""The impacts of a gravity model: five for each zone variable, and three for each variable of pairs.

References
----------
LeSage and Thomas-Agnan (2015), Interpreting spatial econometric origin-destination flow models, J. Regional Science
    55.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._progress import counted, tick
from ...algebra import Array, Sparse
from ...algebra.design.pair_columns import Outer, PairColumn, PairColumns
from ...algebra.flows.spillover import TO_EFFECTS, TO_PAIR_EFFECTS, Spillover
from ...algebra.weight_matrix import Eigenbasis
from ...errors import InferenceWarning, some, warn
from ...inference.impact_tables import EFFECTS as PAIR_EFFECTS
from ...inference.impact_tables import ChosenTerms, chosen_terms, warn_of_shared_variables, without_rounding
from ...inputs.flows.pairs import require_room
from ...inputs.formulas.flow_design import Piece
from ...inputs.frames import ordered_index
from . import balanced_impacts
from .model import GravityModel

EFFECTS = ["origin", "destination", "intra", "network", "total"]


class Channel(NamedTuple):
    """One way in which a variable reaches X beta: its side, None for pairs, and what multiplies it there."""

    side: int | None
    lagged: bool
    partners: tuple[str, ...]
    scale: float


class Wanted(NamedTuple):
    """The caller's choices, as in `GravityResult.impacts`."""

    scale: str
    keep_margins: bool
    terms: ChosenTerms


def _zone_variables(piece: Piece, square: bool) -> list[str]:
    return [name[2:] if square else name for name in piece.sources if name[:2] in ("o_", "d_")]


def _is_zone_term(piece: Piece) -> bool:
    return piece.side is not None and bool(_zone_variables(piece, False))


def term_of(piece: Piece, square: bool) -> str:
    """The label of a piece's impacts. On one layer of zones, the two ends share it."""
    return piece.zone_name if square and piece.side is not None else piece.name


def _chosen(model: GravityModel, terms: ChosenTerms) -> tuple[list[str], list[str]]:
    """The terms that get impacts, and the terms of pairs that do not."""
    square, pieces = model.pairs.square, [piece for column in model.design.columns for piece in column.pieces]
    of_pairs = list(dict.fromkeys(piece.name for piece in pieces if piece.side is None))
    names: dict[str, list[str]] = {}
    for piece in [*filter(_is_zone_term, pieces), *(piece for piece in pieces if piece.side is None)]:
        names.setdefault(term_of(piece, square), []).append(piece.name)
    chosen = [term for term in names if term not in of_pairs] if terms is None else chosen_terms(terms, names)
    return chosen, [term for term in of_pairs if term not in chosen]


def _warn_of_what_is_held(model: GravityModel, chosen: list[str]) -> None:
    square, sources = model.pairs.square, {}
    pieces = [piece for column in model.design.columns for piece in column.pieces]
    of_pairs = {name for piece in pieces if piece.side is None and piece.name in chosen for name in piece.sources}
    for piece in pieces:
        factor, _, level = (term := term_of(piece, square)).partition("[")
        if level and not level.startswith("T."):
            # A category coded both against a reference and in full is split over two sets of rows. The columns of a
            # spline each get a row.
            factor = f"{factor} (every level)" if piece.is_dummy else term
        own = [name for name in piece.sources if name in of_pairs and name[:2] not in ("o_", "d_")]
        sources[factor] = _zone_variables(piece, square) + own
    if model.exposure is not None:
        piece = model.exposure.columns[0].pieces[0]
        sources["the exposure"] = _zone_variables(piece, square) + [name for name in piece.sources if name in of_pairs]
    warn_of_shared_variables(sources)
    mixed = [piece for piece in pieces if piece.side is None and _zone_variables(piece, square)]
    held = dict.fromkeys(piece.name for piece in mixed if piece.name not in chosen)
    if held or not chosen:
        left_out = f"{some(held)} mixes the two ends of a flow" if held else "this model has no such term"
        warn(
            f"Impacts cover the terms that vary only by origin or by destination, and {left_out}. Pass "
            'terms="all" for those that vary by pair, write such terms apart, as in log(o_x) + log(d_x), or compare '
            "predict() on changed data.",
            InferenceWarning,
        )


def total_impacts(model: GravityModel, params: Array, added: Array) -> dict[str, float]:
    """The mean change in eta when a zone term rises everywhere, if the omitted lags had the coefficients `added`.

    It needs no eigenvectors for row-standardised weights. Fixed effects are held, as are products with pair terms.
    """
    beta, theta = np.split(params, [len(model.design.columns)])
    multiplier, totals = model.term_lag.multiplier(theta) if model.term_lag else None, dict[str, float]()
    for column, coefficient in zip(model.design.columns + model.omitted.columns, np.r_[beta, added], strict=True):
        for piece in column.pieces if column.is_zone_term else ():
            shock = PairColumns([column.regressor(model.pairs.shape, model.checked_weights, piece)], model.pairs.shape)
            (part,) = (multiplier.solve_columns(shock) if multiplier else shock).parts
            mean = part.left.mean() * part.right.mean() if isinstance(part, Outer) else part.dense().mean()
            term = term_of(piece, model.pairs.square)
            totals[term] = totals.get(term, 0.0) + coefficient * mean
    return totals


class FlowImpacts:
    """`mean` gives the expected counts at some parameters; it is None for a Gaussian model.

    `held` says that it does not depend on them, as when it follows the observed flows. `kept_totals` is the family's.
    """

    def __init__(
        self,
        model: GravityModel,
        mean: Callable[[Array], Array] | None,
        wanted: Wanted,
        kept_totals: Array | None = None,
        *,
        additive: bool = False,
        held: bool = False,
    ) -> None:
        self.model, self.lag, self.mean, self.additive = model, model.term_lag, mean, additive
        self.keep_margins, self.kept_totals = wanted.keep_margins and kept_totals is not None, kept_totals
        self.as_counts = mean is not None and wanted.scale == "count"
        self.linear = not ((self.as_counts and not held) or additive or self.keep_margins)
        chosen, self.left_out = _chosen(model, wanted.terms)
        self.shocks: dict[Channel, PairColumn] = {}
        self.uses: dict[str, list[tuple[int, Channel]]] = {term: [] for term in chosen}
        for at, column in enumerate(model.design.columns):
            for piece in column.pieces:
                if (term := term_of(piece, model.pairs.square)) in self.uses:
                    partners = tuple(other.name for other in column.pieces if other is not piece)
                    channel = Channel(piece.side, column.lagged_side is not None, partners, column.scale)
                    self.shocks.setdefault(channel, column.product(model.pairs.shape, without=piece))
                    self.uses[term].append((at, channel))
        _warn_of_what_is_held(model, chosen)
        require_room(model.pairs.shape, 16 + 4 * len(self.shocks), "Finding the impacts")
        self._of_pairs = [channel for channel in self.shocks if channel.side is None]
        labels = [
            (term, effect)
            for term, uses in self.uses.items()
            for effect in (PAIR_EFFECTS if uses[0][1].side is None else EFFECTS)
        ]
        self.index = ordered_index(labels, ["term", "effect"])
        self._moments: dict[Channel, Array] = {}

    @property
    def is_slow(self) -> bool:
        """Whether each set of parameters takes a solve for every fixed effect."""
        return self.keep_margins and self.lag is not None and bool(self._of_pairs)

    def _spillover(self, weights: Array) -> Spillover:
        if self.lag is not None:
            return Spillover(self.lag.bases, weights, self.model.pairs.square)
        first, second = (Eigenbasis(np.zeros(n), np.eye(n), np.eye(n), True) for n in self.model.pairs.shape)
        return Spillover((first, second), weights, self.model.pairs.square)

    def _links(self, channel: Channel) -> Sparse | None:
        weights = self.model.weights
        return weights[channel.side].sparse if channel.lagged and weights and channel.side is not None else None

    def _rho(self, params: Array) -> Array:
        return np.zeros(3) if self.lag is None else self.lag.restriction.rho(params[-self.lag.restriction.size :])

    def _mean_and_weights(self, params: Array) -> tuple[Array | None, Array]:
        """The mean if it is needed, and what each pair's change in the log mean counts for."""
        mean = self.mean(params) if self.mean is not None and (self.as_counts or not self.linear) else None
        return mean, mean if self.as_counts and mean is not None else np.ones(self.model.pairs.shape)

    def _sums_by_zone(self, params: Array) -> dict[Channel, Array]:
        model, (beta, theta) = self.model, np.split(params, [len(self.model.design.columns)])
        mean, weights = self._mean_and_weights(params)
        own: Array | float = 1.0
        if self.keep_margins and mean is not None:
            return self._balanced_sums(theta, mean, weights)
        if self.additive and self.lag is not None:
            own = np.exp(model.offset + model.columns().dot(beta))
            weights = weights / self.lag.multiplier(theta).solve(np.asarray(own))
        spillover = self._spillover(weights)
        gains = spillover.gains(self._rho(params))

        def sums(side: int | None, links: Sparse | None, shock: Array) -> Array:
            if side is None or links is None or not isinstance(own, np.ndarray):
                return spillover.by_zone(gains, side, own * shock, links)
            # A Durbin term varies on one side only, and scales each neighbour's own flows.
            return shock.take(0, axis=1 - side) * spillover.through_neighbours(gains, side, own, links)

        return {
            channel: sums(channel.side, self._links(channel), shock.dense()) for channel, shock in self.shocks.items()
        }

    def _balanced_sums(self, theta: Array, mean: Array, weights: Array) -> dict[Channel, Array]:
        model, multiplier = self.model, self.lag.multiplier(theta) if self.lag else None
        kept = mean * self.kept_totals
        of_zones = {
            channel: balanced_impacts.of_zone_term(
                model, multiplier, shock, channel.side, channel.lagged, kept, weights
            )
            for channel, shock in self.shocks.items()
            if channel.side is not None
        }
        shocks = [self.shocks[channel].dense() for channel in self._of_pairs]
        of_pairs = balanced_impacts.of_pair_terms(model.effects, multiplier, shocks, kept, weights * (mean > 0))
        return of_zones | dict(zip(self._of_pairs, of_pairs, strict=True))

    def _effects(self, params: Array, sums: dict[Channel, Array]) -> list[Array]:
        shape, found = self.model.pairs.shape, []
        exact = self.lag is None or self.keep_margins or all(basis.exact for basis in self.lag.bases)
        for uses in self.uses.values():
            total = sum(params[at] * sums[channel] / shape[0 if channel.side else 1] for at, channel in uses)
            if uses[0][1].side is None:
                found.append(without_rounding(TO_PAIR_EFFECTS @ total, 0, 1e-8))
            else:
                found.append(without_rounding(TO_EFFECTS @ total, 0, 1e-12 if exact else 1e-8))
        return found

    def averages(self, draws: Array) -> Array:
        """The effects averaged over zones, for each row of parameters."""
        if self.linear and not self._moments:
            self._fixed = self._spillover(self._mean_and_weights(draws[0])[1])
            for channel, shock in self.shocks.items():
                self._moments[channel] = self._fixed.moments(channel.side, shock.dense(), self._links(channel))
        rows, rho, sums = [], None, {}
        for params in draws:
            tick()
            if not self.linear:
                sums = {channel: by_zone.mean(axis=1) for channel, by_zone in self._sums_by_zone(params).items()}
            elif rho is None or not np.array_equal(rho, self._rho(params)):
                rho = self._rho(params)
                gains = self._fixed.gains(rho).ravel()
                sums = {channel: (moments @ gains).real for channel, moments in self._moments.items()}
            rows.append(np.concatenate(self._effects(params, sums)))
        return np.array(rows)

    def _responses(self, params: Array) -> dict[Channel, Array]:
        spillover = self._spillover(np.ones(self.model.pairs.shape))
        gains = spillover.gains(self._rho(params))
        return {
            channel: spillover.responses(gains, channel.side, shock.dense(), self._links(channel))
            for channel, shock in self.shocks.items()
        }

    def spread_over(self, means: Iterable[Array], params: Array) -> Array:
        """The standard deviation of the averages on the count scale over some means; zeros without any."""
        rows, responses = [], dict[Channel, Array]()
        for mean in counted(means if self.as_counts and self.uses else ()):
            if self.keep_margins:
                by_zone = self._balanced_sums(params[len(self.model.design.columns) :], mean, mean)
                sums = {channel: each.mean(axis=1) for channel, each in by_zone.items()}
            else:  # the sums are linear in the mean, so the products of whole matrices are made only once
                responses = responses or self._responses(params)
                sums = {channel: each @ mean.ravel() for channel, each in responses.items()}
            rows.append(np.concatenate(self._effects(params, sums)))
        return np.std(rows, axis=0, ddof=1) if rows else np.zeros(len(self.index))

    def by_zone(self, params: Array) -> pd.DataFrame:
        pairs = self.model.pairs
        effects = self._effects(params, self._sums_by_zone(params)) if self.uses else []
        ids = pairs.origins.index
        if not pairs.square:
            ids = pd.concat({"origin": pairs.origins[[]], "destination": pairs.destinations[[]]}, names=["layer"]).index
        table, first = np.full((len(ids), len(self.index)), np.nan), 0
        for uses, values in zip(self.uses.values(), effects, strict=True):
            start = pairs.shape[0] if uses[0][1].side and not pairs.square else 0
            table[start : start + values.shape[1], first : first + len(values)] = values.T
            first += len(values)
        return pd.DataFrame(table, ids.copy(), self.index)
