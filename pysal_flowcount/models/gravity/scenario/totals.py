"""The totals that a scenario must meet: those that are given, and those that a constraint keeps."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from ....algebra import Array
from ....algebra.design.balancing import Factors, Totals, furness, totals_of
from ....algebra.design.fixed_effects import FixedEffects
from ....errors import DataWarning, InputError, some, warn
from ....inputs.flows.pairs import Pairs
from ....inputs.frames import numbers, per_zone

ZoneTotals: TypeAlias = pd.Series | Mapping[Hashable, float] | str | None
SIDES = ("outflow", "inflow")
# Sums that differ by less than this share differ by rounding, such as that of single precision.
_SAME_WITHIN = 1e-6


def _read(totals: ZoneTotals, layer: pd.DataFrame, name: str) -> Array | None:
    if totals is None:
        return None
    if not isinstance(totals, pd.Series | Mapping | str):
        raise InputError(
            f"{name} must be a Series or dict of totals by zone id, or a column of the zones, not "
            f"{type(totals).__name__}."
        )
    values = numbers(per_zone(pd.Series(totals) if isinstance(totals, Mapping) else totals, layer, name), name)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"{name} is empty, infinite or negative for {some(layer.index[bad])}. Give each a total.")
    if not values.any():
        raise InputError(f"Every total in {name} is zero. Check that it is the right column.")
    return values


def given_totals(outflow: ZoneTotals, inflow: ZoneTotals, pairs: Pairs) -> Totals:
    first, second = _read(outflow, pairs.origins, "outflow"), _read(inflow, pairs.destinations, "inflow")
    if first is None or second is None:
        return first, second
    leaving, arriving = first.sum(), second.sum()
    if abs(leaving / arriving - 1) > _SAME_WITHIN:
        raise InputError(
            f"The totals disagree: outflow adds up to {leaving:,.10g} and inflow to {arriving:,.10g}, but every flow "
            "has both ends. Scale the side that you trust less, as with inflow * outflow.sum() / inflow.sum()."
        )
    return first, second * (leaving / arriving)


def warn_if_between_zones(given: Totals, observed: Array) -> None:
    """`Flows.totals` leaves out the flows within zones, so totals that grew from it are too small."""
    within = np.nan_to_num(np.diagonal(observed))
    for name, wanted, axis in zip(SIDES, given, (1, 0), strict=True):
        between = np.nansum(observed, axis=axis) - within
        if wanted is not None and (used := (within > 0) & (between > 0)).sum() > 2:
            growth = wanted[used] / between[used]
            if np.isclose(growth, np.median(growth), 1e-6, 0).mean() > 0.5:
                message = (
                    f"{name} follows today's totals between different zones, but a scenario's totals include the "
                    f"{within.sum():,.10g} within zones. Start from the sums of flows.matrix()."
                )
                warn(message, DataWarning)
                return


@dataclass(frozen=True, eq=False)
class Margins:
    """The `kept` sides have today's totals unless some are `given`."""

    given: Totals
    kept: FixedEffects
    pairs: Pairs

    @property
    def any_given(self) -> bool:
        return any(side is not None for side in self.given)

    @property
    def held(self) -> FixedEffects:
        return FixedEffects(
            self.kept.origin or self.given[0] is not None, self.kept.destination or self.given[1] is not None
        )

    def wanted(self, base: Array) -> Totals:
        grand = next((side.sum() for side in self.given if side is not None), None)
        outflow, inflow = (
            given if given is not None or today is None else today if grand is None else today * grand / today.sum()
            for given, today in zip(self.given, totals_of(base, self.kept), strict=True)
        )
        return outflow, inflow

    def described(self) -> str:
        kept = "today's, scaled to the same sum" if self.any_given else "kept as today"
        sides = zip(SIDES, self.given, (self.kept.origin, self.kept.destination), strict=True)
        return "; ".join(
            f"{name} {'given' if given is not None else kept if used else 'free'}" for name, given, used in sides
        )

    def factors(self, table: Array, base: Array) -> Factors:
        """Those that meet the totals, or an error with the figures."""
        wanted = self.wanted(base)
        self._check_reach(table > 0, wanted)
        factors = furness(table, wanted)
        if factors.converged or wanted[0] is None:
            return factors
        met = factors.scale(table).sum(axis=1)
        if (misses := np.abs(met - wanted[0]) / np.maximum(wanted[0], 1e-300)).max() < _SAME_WITHIN:
            return factors
        at = misses.argmax()
        raise InputError(
            "No table with these pairs meets all the totals: some group of zones must send more than the zones that "
            f"it reaches take in. With every inflow met, {some(self.pairs.ids[0][[at]])} sends {met[at]:,.6g} and not "
            f"{wanted[0][at]:,.6g}. Change the totals, or give those of one side only."
        )

    def _check_reach(self, linked: Array, wanted: Totals) -> None:
        """No zone can send more than the zones that it has flows with take in, nor the reverse."""
        for side, links in enumerate((linked, linked.T)):
            if (own := wanted[side]) is None:
                continue
            other = wanted[1 - side]
            room = np.where(links.any(axis=1), np.inf, 0.0) if other is None else links @ other
            if (short := own > room * (1 + _SAME_WITHIN)).any():
                at = np.where(short, own - room, 0).argmax()
                cause = f"the zones at the other end of its flows have {room[at]:,.6g} in all. Change the totals"
                if not links[at].any():
                    cause = "it has no flows to scale. Fit without that zone, and add it in the scenario as a new one"
                raise InputError(
                    f"No table can meet these totals. {some(self.pairs.ids[side][[at]])} is to have an {SIDES[side]} "
                    f"of {own[at]:,.6g}, but {cause}."
                )
