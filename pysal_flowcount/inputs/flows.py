"""Flows between zones, as users build and inspect them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..algebra import Array
from ..errors import DataWarning, InputError, check_choice, check_positive, warn
from .frames import check_unique_columns, numbers, zone_frame
from .headings import are_reversed
from .pairs import Pairs, looks_like_cost, require_room, settle_absent, spread

Absent = Literal["zero", "missing"]
Intrazonal = Literal["observed", "missing"]


class Flows:
    """Origin-destination flows, matched by label to their zones.

    Parameters
    ----------
    table : DataFrame
        One row per pair: the two ids, the flow, and any other pair variables such as costs.
        An empty flow is unobserved.
    zones : GeoDataFrame or DataFrame
        One row per zone. Its index holds the ids, unless `zone_id` names a column.
    origin, destination : str
        The table's id columns.
    zone_id : str, optional
        The zones' id column.
    destinations : GeoDataFrame or DataFrame, optional
        A second layer, when flows end in other places than they start.
    absent : {"zero", "missing"}, optional
        What the flow of a pair without a row is. Needed if there are such pairs. It applies to
        the response only: the cost of an absent pair is never taken to be zero.
    intrazonal : {"observed", "missing"}, optional
        "missing" treats flows within zones as unobserved, whatever the table holds. By default
        they are unobserved if the table lists none of them.
    censored_below : float, optional
        Absent pairs and empty flows were withheld for being under this number, which count models
        allow for. If `absent` is given too, it decides the absent pairs. A diagonal without any
        value is still unobserved, unless ``intrazonal="observed"``.
    """

    _pairs: Pairs

    def __init__(
        self,
        table: pd.DataFrame,
        zones: pd.DataFrame,
        *,
        origin: str = "origin",
        destination: str = "destination",
        zone_id: str | None = None,
        destinations: pd.DataFrame | None = None,
        absent: Absent | None = None,
        intrazonal: Intrazonal | None = None,
        censored_below: float | None = None,
    ) -> None:
        check_choice("absent", absent, ("zero", "missing", None))
        check_choice("intrazonal", intrazonal, ("observed", "missing", None))
        if censored_below is not None:
            check_positive("censored_below", censored_below, "the smallest flow that is published")
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"table must be a DataFrame, not {type(table).__name__}. See also Flows.from_matrix.")
        if origin == destination:
            raise InputError(f"origin and destination both name {origin!r}. Name two different columns.")
        first, second = layers(zones, destinations, zone_id)
        if second is not None and intrazonal is not None:
            raise InputError("Flows between two layers have no intrazonal cells. Leave intrazonal= out.")
        table = with_ids_as_columns(table, (origin, destination))
        empty = Pairs(first, second, {}, None, False, (origin, destination))
        columns, listed = spread(table, empty)
        self._pairs = settle_absent(replace(empty, columns=columns), listed, absent, intrazonal, censored_below)
        if self._pairs.main_column is not None:
            self._pairs.warn_of_zero_diagonal(self._pairs.main_column)

    @classmethod
    def from_matrix(
        cls,
        matrix: pd.DataFrame | ArrayLike,
        zones: pd.DataFrame,
        *,
        name: str = "flow",
        zone_id: str | None = None,
        destinations: pd.DataFrame | None = None,
        absent: Absent | None = None,
        intrazonal: Intrazonal | None = None,
        censored_below: float | None = None,
    ) -> Flows:
        """Build flows from a matrix with origins in rows.

        Parameters
        ----------
        matrix : DataFrame or array
            Labelled by zone id in any order, or a bare array in the zones' order.
        zones : GeoDataFrame or DataFrame
            One row per zone.
        name : str
            What formulas call the values.
        zone_id, destinations, absent, intrazonal, censored_below
            As for `Flows`.

        Returns
        -------
        Flows
        """
        first, second = layers(zones, destinations, zone_id)
        ids = first.index, (first if second is None else second).index
        require_room((len(ids[0]), len(ids[1])), 6, "Holding the flows")
        if not isinstance(matrix, pd.DataFrame):
            matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
            if matrix.shape != (len(ids[0]), len(ids[1])):
                raise InputError(
                    f"The matrix has shape {matrix.shape}, but there are {len(ids[0]):,} origins and "
                    f"{len(ids[1]):,} destinations. Pass a row per origin and a column per destination."
                )
            matrix = pd.DataFrame(matrix, *ids)
        if are_reversed(matrix.index.name, matrix.columns.name):
            warn(
                f"The matrix's rows are called {matrix.index.name!r}, and are read as origins. If they are "
                "destinations, pass its transpose; if not, rename its axes.",
                DataWarning,
            )
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in matrix.dtypes):
            values = matrix.to_numpy(dtype=float)
        else:
            values = np.column_stack([numbers(column, f"Column {label!r}") for label, column in matrix.items()])
        pairs = pd.MultiIndex.from_product([matrix.index, matrix.columns])
        table = pd.DataFrame({name: values.ravel()})
        for side, level, codes in zip(("origin", "destination"), pairs.levels, pairs.codes, strict=True):
            table[side] = pd.Categorical.from_codes(codes, np.asarray(level))
        return cls(
            table, first, destinations=second, absent=absent, intrazonal=intrazonal, censored_below=censored_below
        )

    @property
    def zones(self) -> pd.DataFrame:
        """A copy of the zones (the origins, if there are two layers), indexed by id."""
        return self._pairs.origins.copy()

    @property
    def destinations(self) -> pd.DataFrame:
        """A copy of the destinations, indexed by id."""
        return self._pairs.destinations.copy()

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of destinations."""
        return self._pairs.shape

    @property
    def columns(self) -> list[str]:
        """The names of the pair variables."""
        return list(self._pairs.columns)

    def matrix(self, column: str | None = None) -> pd.DataFrame:
        """One column of flows, or "distance", with origins in rows.

        Parameters
        ----------
        column : str, optional
            By default, the column that holds the flows.

        Returns
        -------
        DataFrame
            NaN where a value is unobserved. The rules of `absent` and `intrazonal` apply unless
            the column's name marks it as a distance, cost or time.
        """
        pairs = self._pairs
        column = pairs.main_column if column is None else pairs.resolve(column)
        if column == "distance" and column not in pairs.columns:
            values = pairs.distance
        else:
            is_cost = column in pairs.columns and looks_like_cost(column)
            values = pairs.columns[column] if is_cost else pairs.as_flows(column)
        origins, destinations = (layer.index for layer in pairs.layers)
        return pd.DataFrame(
            np.array(values).reshape(pairs.shape),
            origins.rename("origin"),
            destinations.rename("destination"),
        )

    def totals(self, column: str | None = None) -> pd.DataFrame:
        """The zones with their observed `outflow`, `inflow` and `net` inflow, ready to map.

        Parameters
        ----------
        column : str, optional
            By default, the column that holds the flows.

        Returns
        -------
        GeoDataFrame or DataFrame
            Flows within a zone are left out. With two layers, origins are followed by destinations.
        """
        return with_totals(self._pairs, self.matrix(column).to_numpy())

    def __repr__(self) -> str:
        return f"<Flows: {self.shape[0]:,} origins, {self.shape[1]:,} destinations, columns {self.columns}>"


def layers(
    zones: pd.DataFrame, destinations: pd.DataFrame | None, zone_id: str | None
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    first = zone_frame(zones, "zones", zone_id)
    if destinations is None:
        return first, None
    return first, zone_frame(destinations, "destinations", zone_id if zone_id in destinations else None)


def with_ids_as_columns(table: pd.DataFrame, names: tuple[str, str]) -> pd.DataFrame:
    check_unique_columns(table, "The flow table")
    in_index = [name for name in names if name not in table.columns and name in table.index.names]
    return table.reset_index(in_index) if in_index else table


def with_totals(pairs: Pairs, values: Array) -> pd.DataFrame:
    """The zones with the sums of a matrix of flows between different zones."""
    between = pd.DataFrame(np.where(np.eye(len(values), dtype=bool), np.nan, values) if pairs.square else values)
    outflow, inflow = (between.sum(axis=axis, min_count=1).to_numpy() for axis in (1, 0))
    return join_layers(pairs, {"outflow": outflow}, {"inflow": inflow}).assign(
        **({"net": inflow - outflow} if pairs.square else {})
    )


def join_layers(
    pairs: Pairs, by_origin: Mapping[str, ArrayLike], by_destination: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    """The zones with new columns; two layers are stacked under an index level that tells them apart."""
    if pairs.square:
        return pairs.origins.assign(**by_origin, **by_destination)
    first, second = pairs.origins.assign(**by_origin), pairs.destinations.assign(**by_destination)
    if getattr(first, "crs", None) and getattr(second, "crs", None):
        second = second.to_crs(first.crs)
    return pd.concat({"origin": first, "destination": second}, names=["layer"])
