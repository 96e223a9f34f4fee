"""Small simulated regions with shuffled string ids, and awkward weights for them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from libpysal.graph import Graph
from scipy.spatial.distance import cdist

WEIGHTS = ["queen", "nearest", "islands", "inverse", "directed"]


def region(n, seed=0):
    """Voronoi polygons with two standard normal columns, a positive one and a category."""
    rng = np.random.default_rng(seed)
    points = shapely.multipoints(rng.uniform(0, 1e5, (n, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(points)), shapely.box(0, 0, 1e5, 1e5))
    columns = {"a": rng.normal(size=n), "b": rng.normal(size=n), "size": rng.lognormal(3, 0.5, n)}
    columns["kind"] = rng.permutation(np.resize(["city", "town", "rural"], n))
    ids = pd.Index([f"zone {at}" for at in rng.permutation(n)], name="id")
    return gpd.GeoDataFrame(columns, ids, geometry=shapely.set_precision(cells, 0.01), crs=32654)


def dense_weights(zones, kind):
    """An unstandardised matrix in the zones' order."""
    points = shapely.get_coordinates(zones.centroid)
    apart = cdist(points, points) + np.diag(np.full(len(zones), np.inf))
    if kind == "inverse":
        return (apart / 1e4) ** -2.0
    if kind in ("nearest", "directed"):
        links = 1.0 * (apart <= np.sort(apart, axis=1)[:, [2]])
        return links * np.random.default_rng(1).uniform(0.5, 2, links.shape) if kind == "directed" else links
    shapes = np.array(zones.geometry)
    links = shapely.intersects(shapes[:, None].copy(), shapes) * (1.0 - np.eye(len(zones)))
    if kind == "islands":
        links[1], links[:, 1] = 0, 0
    return links


def standardised(links):
    sums = links.sum(axis=1, keepdims=True)
    return links / np.where(sums > 0, sums, 1)


def graph(links, ids, seed=5):
    """The weights as a Graph that lists the zones in an order of its own."""
    order = np.random.default_rng(seed).permutation(len(ids))
    neighbours = {ids[i]: [ids[j] for j in np.flatnonzero(links[i])] for i in order}
    return Graph.from_dicts(neighbours, {ids[i]: list(links[i][links[i] != 0]) for i in order})


def long_table(zones, destinations=None, **matrices):
    """Matrices as a table, origin by origin."""
    ends = zones if destinations is None else destinations
    pairs = pd.MultiIndex.from_product([zones.index, ends.index], names=["origin", "destination"])
    return pairs.to_frame(index=False).assign(**{name: np.ravel(values) for name, values in matrices.items()})
