"""Neighbour matrices from geometry, and their exchange with libpysal."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from ..algebra import Array, Sparse
from ..errors import InputError, some
from .distances import are_polygons, geometries, nearest

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from libpysal.graph import Graph
    from libpysal.weights import W

_POINT_NEIGHBOURS = 4


def _links(rows: Array, columns: Array, size: int) -> Sparse:
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
    links.data[:] = 1.0
    return links


def _queen(shapes: GeoSeries) -> Sparse:
    """Zones that share a vertex: libpysal's queen contiguity, without its loop over vertices."""
    points, owner = shapely.get_coordinates(np.asarray(shapes.array), return_index=True)
    vertex = pd.factorize((points + 0.0).view(complex).ravel())[0]
    touches = sparse.csr_array((np.ones(len(owner)), (owner, vertex)))
    shared = sparse.coo_array(touches @ touches.T)
    apart = shared.row != shared.col
    return _links(shared.row[apart], shared.col[apart], len(shapes))


def default_links(frame: pd.DataFrame) -> tuple[Sparse, str]:
    """The default binary neighbours, and a phrase that says what they are."""
    shapes = geometries(frame, "Building weights", "pass w")
    size, polygons = len(shapes), are_polygons(shapes)
    if size < 2:
        raise InputError("Weights need at least two zones. Pass more zones.")
    if not polygons.any():
        count = min(_POINT_NEIGHBOURS, size - 1)
        links = _links(np.repeat(np.arange(size), count), nearest(shapes, count).ravel(), size)
        return links, f"{count} nearest neighbours"
    if not polygons.all():
        raise InputError(
            f"The zones mix polygons with other shapes ({some(frame.index[~polygons])}). Use one kind, or pass w."
        )
    links = _queen(shapes)
    islands = np.flatnonzero(np.diff(links.indptr) == 0)
    if not len(islands):
        return links, "queen contiguity"
    partners = nearest(shapes, 1)[islands, 0]
    links = links + _links(np.r_[islands, partners], np.r_[partners, islands], size)
    return (
        links,
        f"queen contiguity, with each island ({some(frame.index[islands])}) linked to its nearest zone",
    )


def to_graph(matrix: Sparse, ids: pd.Index) -> Graph:
    """A libpysal Graph with the given ids, in their order."""
    from libpysal.graph import Graph

    matrix = sparse.csr_array(matrix)
    entries = sparse.coo_array(matrix)
    # libpysal records an island as a link of weight zero to itself.
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    rows, columns = np.r_[entries.row, islands], np.r_[entries.col, islands]
    order = np.lexsort((columns, rows))
    values = np.r_[entries.data, np.zeros(len(islands))][order]
    return Graph.from_arrays(ids[rows[order]], ids[columns[order]], values)


def from_labelled(w: Graph | W) -> tuple[Sparse, pd.Index] | None:
    """The matrix and ids of a Graph or W, or None for anything else. The object is left as it was."""
    if hasattr(w, "adjacency") and hasattr(w, "unique_ids"):
        links, ids = w.adjacency, pd.Index(w.unique_ids)
        rows, columns = (ids.get_indexer(links.index.levels[at])[links.index.codes[at]] for at in (0, 1))
        return sparse.csr_array((links.to_numpy(dtype=float), (rows, columns)), shape=(len(ids),) * 2), ids
    if hasattr(w, "id_order") and hasattr(w, "sparse") and w.id_order is not None:
        return sparse.csr_array(w.sparse, dtype=float, copy=True), pd.Index(w.id_order)
    return None


def to_w(matrix: Sparse) -> W:
    """A libpysal W with ids 0, 1, ..., which is what spreg and esda handle safely."""
    from libpysal.weights import W

    rows = list(enumerate(pairwise(matrix.indptr)))
    neighbours, weights = (
        {row: part[a:b] for row, (a, b) in rows} for part in (matrix.indices.tolist(), matrix.data.tolist())
    )
    return W(neighbours, weights, silence_warnings=True)
