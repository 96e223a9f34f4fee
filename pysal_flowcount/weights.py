"""Spatial weights for the package's models, as libpysal graphs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from ._memory import require_doubles
from .errors import InputError, check_choice, some
from .inputs.flows.flows import Flows
from .inputs.frames import zone_frame
from .inputs.geometry.distances import geometries, kilometres
from .inputs.geometry.neighbours import default_links, to_graph

if TYPE_CHECKING:
    from libpysal.graph import Graph

__all__ = ["default", "flow_shares", "inverse_distance"]

# A Graph spends about this many doubles on each link while it is built.
_LINK_COST = 16.0


def default(zones: pd.DataFrame, *, strict: bool = False) -> Graph:
    """The neighbours that the models use when `w` is not given.

    Polygons are neighbours if they touch, overlap or lie within rounding of each other, and each island
    is linked both ways to the zone with the nearest centroid. Points have their four nearest neighbours.

    Parameters
    ----------
    zones : GeoDataFrame
        Its index holds the zone ids.
    strict : bool
        Link only polygons that share a vertex exactly, as libpysal's queen contiguity does.

    Returns
    -------
    libpysal.graph.Graph
        Binary weights.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> regions, moves = fc.datasets.austria_migration()
    >>> sorted(fc.weights.default(regions).neighbors["AT13"])
    ['AT12']
    """
    frame = zone_frame(zones, "zones")
    return to_graph(default_links(frame, strict)[0], frame.index)


def inverse_distance(zones: pd.DataFrame, power: float = 2) -> Graph:
    """Weights that link every two zones by a negative power of their distance.

    Parameters
    ----------
    zones : GeoDataFrame
        Its index holds the zone ids.
    power : float
        The weight is the distance between centroids, in kilometres, to minus this power.

    Returns
    -------
    libpysal.graph.Graph
        Not standardised, with a zero diagonal.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> regions, moves = fc.datasets.austria_migration()
    >>> fc.weights.inverse_distance(regions, power=1).n_edges
    72
    """
    if not (isinstance(power, int | float | np.number) and 0 < power < np.inf):
        raise InputError(f"power must be a positive number, not {power!r}.")
    frame = zone_frame(zones, "zones")
    require_doubles(_LINK_COST * len(frame) ** 2, f"Linking all of {len(frame):,} zones", "Use weights.default.")
    distances = kilometres(geometries(frame, "Measuring distance", "build the weights from your own distances"))
    np.fill_diagonal(distances, np.inf)
    if (together := (distances == 0).any(axis=1)).any():
        raise InputError(f"Zones {some(frame.index[together])} share a centroid with another. Merge or move them.")
    return to_graph(distances ** -float(power), frame.index)


def flow_shares(flows: Flows, column: str | None = None, of: Literal["destination", "origin"] = "destination") -> Graph:
    """Shares of flows as weights whose columns sum to one, for `simultaneous`.

    Parameters
    ----------
    flows : Flows
        Between the zones of one layer, all observed, those within zones too.
    column : str, optional
        By default, the column that holds the flows.
    of : {"destination", "origin"}
        With "destination", entry [i, j] is the share of j's arrivals that start in i: where j's
        workers live. With "origin" it is the share of j's departures that end in i: where j's
        residents shop. A zone without such flows has a column of zeros.

    Returns
    -------
    libpysal.graph.Graph

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> import pandas as pd
    >>> towns = pd.DataFrame({"population": [900, 400]}, index=["Ash", "Elm"])
    >>> commutes = fc.Flows.from_matrix([[60, 10], [20, 30]], towns)
    >>> fc.weights.flow_shares(commutes).sparse.toarray().tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    check_choice("of", of, ("destination", "origin"))
    if not isinstance(flows, Flows) or not flows._pairs.square:
        raise InputError("flow_shares needs a Flows object whose origins and destinations are the same zones.")
    pairs = flows._pairs
    values = pairs.as_flows(pairs.main_column if column is None else column)
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"Shares need every flow, but the flow is unobserved or negative for {pairs.name_pairs(bad)}. "
            "Fill them in first; a gravity model's `imputed` table estimates unobserved flows."
        )
    require_doubles(_LINK_COST * np.count_nonzero(values), "A graph of these flows", "Merge zones.")
    matrix = values.reshape(pairs.shape) if of == "destination" else values.reshape(pairs.shape).T
    totals = matrix.sum(axis=0)
    return to_graph(matrix / np.where(totals > 0, totals, 1.0), pairs.origins.index)
