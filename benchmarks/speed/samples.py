"""Simulated inputs, as a user would hold them: frames with string ids, and ready-made weights."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from libpysal.graph import Graph
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import pysal_flowcount as fc

FLOW_TERMS = "o_a + o_b + o_c + d_a + d_b + d_c + cost"


def queen(rows: Any, columns: Any) -> Any:
    """The connectivity of raster cells."""
    pairs = KDTree(np.column_stack([rows, columns])).query_pairs(1.5, output_type="ndarray")
    half = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(rows),) * 2)
    return sparse.csr_array(half + half.T)


def lattice(n: int) -> tuple[pd.Index, Any, Any]:
    """Ids, places and row-standardised queen weights of a square grid."""
    places = np.divmod(np.arange(n), int(np.ceil(np.sqrt(n))))
    links = queen(*places)
    ids = pd.Index([f"zone{at:07d}" for at in range(n)], name="id")
    return ids, np.column_stack(places), sparse.csr_array(sparse.diags_array(1 / links.sum(axis=1)) @ links)


def flows(n: int, family: str = "gaussian") -> tuple[pd.DataFrame, pd.DataFrame, Graph]:
    """Zones with three variables, and all their flows at rho = (0.4, 0.3, -0.1)."""
    rng, (ids, places, w) = np.random.default_rng(0), lattice(n)
    zones = pd.DataFrame(rng.normal(size=(n, 3)), ids, ["a", "b", "c"])
    cost = np.log1p(np.hypot(*(np.subtract.outer(axis, axis) for axis in places.T))) + rng.normal(0, 0.3, (n, n))
    pushed = 2.5 + (zones.to_numpy() @ [0.3, -0.2, 0.1])[:, None] + zones.to_numpy() @ [0.2, 0.1, -0.3] - 0.7 * cost
    if family == "gaussian":
        pushed += rng.normal(size=(n, n))
    flow = pushed
    for _ in range(60):
        across = (w @ flow.T).T
        flow = pushed + w @ (0.4 * flow - 0.1 * across) + 0.3 * across
    if family != "gaussian":
        flow = rng.poisson(np.exp(flow) * (rng.gamma(2, 0.5, (n, n)) if family == "negbin" else 1))
    table = pd.MultiIndex.from_product([ids, ids], names=["origin", "destination"]).to_frame(index=False)
    return zones, table.assign(flow=flow.ravel(), cost=cost.ravel()), Graph.from_sparse(w, list(ids))


def flow_matrix(n: int) -> tuple[gpd.GeoDataFrame, Any]:
    """Square zones 10 km wide, and a matrix of flows whose logarithms have rho = (0.4, 0.3, -0.12)."""
    rng, (ids, places, w) = np.random.default_rng(0), lattice(n)
    squares = shapely.box(*(1e4 * places.T), *(1e4 * places.T + 1e4))
    zones = gpd.GeoDataFrame({"population": rng.lognormal(10, 1, n)}, ids, geometry=squares, crs=4087)
    flow = cdist(10.0 * places, 10.0 * places)
    np.fill_diagonal(flow, 20 / 3 / np.sqrt(np.pi))
    size = 0.4 * np.log(zones.population.to_numpy())
    flow = rng.normal(size[:, None] + size - 0.7 * np.log(flow) - 3, 0.5)
    for rho in (0.4, 0.3):
        flow = splu(sparse.csc_array(sparse.eye_array(n) - rho * w)).solve(flow).T
    return zones, np.exp(flow, out=flow)


def joined_flows(n: int, family: str = "gaussian") -> tuple[pd.DataFrame]:
    """The same rows with the zone variables already joined, for the peers."""
    zones, table, _ = flows(n, family)
    return (table.join(zones.add_prefix("o_"), on="origin").join(zones.add_prefix("d_"), on="destination"),)


def zones(n: int) -> tuple[pd.DataFrame, Any]:
    """Five regressors, and a count `y` and a continuous `z` that both have rho = 0.5."""
    rng, (ids, _, w) = np.random.default_rng(0), lattice(n)
    frame = pd.DataFrame(rng.normal(size=(n, 5)), ids, [f"x{at}" for at in range(1, 6)])
    pushed = (0.5 + frame.to_numpy() @ [0.3, -0.2, 0.1, 0.2, -0.1])[:, None] + [0, 1] * rng.normal(size=(n, 1))
    spread = pushed
    for _ in range(40):
        spread = pushed + 0.5 * (w @ spread)
    return frame.assign(y=rng.poisson(np.exp(spread[:, 0])), z=spread[:, 1]), w


def correlated_zones(n: int) -> tuple[pd.DataFrame, Any]:
    """Counts with rho = 0.4, lambda = 0.6 and sig2 = 0.25, on a full square grid whose links all weigh 1/8.

    Such weights have known eigenvalues, which come as a column, so a peer need spend no time on a determinant.
    """
    side, rng = round(np.sqrt(n)), np.random.default_rng(0)
    ids, places, _ = lattice(side**2)
    w = queen(*places.T) / 8
    frame = pd.DataFrame(rng.normal(size=(len(ids), 5)), ids, [f"x{at}" for at in range(1, 6)])
    pushed = np.column_stack([0.5 + frame.to_numpy() @ [0.3, -0.2, 0.1, 0.2, -0.1], rng.normal(0, 0.5, len(ids))])
    spread = pushed
    for _ in range(60):
        spread = pushed + (w @ spread) * [0.4, 0.6]
    eigenvalues = (np.prod(1 + 2 * np.cos(np.pi * (places + 1) / (side + 1)), axis=1) - 1) / 8
    return frame.assign(y=rng.poisson(np.exp(spread.sum(axis=1))), eigenvalue=eigenvalues), w


def system(n: int) -> tuple[gpd.GeoDataFrame, Any, Any]:
    made = fc.simulate.simultaneous(n, seed=0)
    return made.data, *made.w
