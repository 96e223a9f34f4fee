"""Neighbour matrices from geometry, and their exchange with libpysal."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from ..algebra import Sparse
from ..errors import DataWarning, InputError, IslandWarning, some, warn
from .contiguity import binary, bordering, sharing_a_vertex
from .distances import are_polygons, geometries, nearest

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from libpysal.graph import Graph
    from libpysal.weights import W

_POINT_NEIGHBOURS = 4


def _warn_of_copies(shapes: GeoSeries) -> None:
    places = np.asarray(shapes.array)
    kinds = pd.MultiIndex.from_arrays(shapely.bounds(places).T).factorize()[0]
    first_of_kind = np.unique(kinds, return_index=True)[1][kinds]
    later = np.flatnonzero(first_of_kind != np.arange(len(kinds)))
    copies = later[shapely.equals_exact(*(shapely.normalize(places[at]) for at in (later, first_of_kind[later])))]
    if len(copies):
        pairs = zip(shapes.index[first_of_kind[copies]], shapes.index[copies], strict=True)
        warn(
            f"{len(copies):,} zone(s) have the same shape as another, and so become its neighbours: {some(pairs)}. "
            "If this is a panel, keep one period: a zone's other periods are not its neighbours.",
            DataWarning,
        )


def _pieces(links: Sparse, ids: pd.Index) -> tuple[int, str]:
    """How many separate pieces the links leave, and a zone of each but the largest."""
    count, piece = csgraph.connected_components(links, directed=False)
    members, sizes = np.unique(piece, return_index=True, return_counts=True)[1:]
    return count, some(ids[np.delete(members, sizes.argmax())])


def default_links(frame: pd.DataFrame, strict: bool = False) -> tuple[Sparse, str]:
    """The default binary neighbours, and a phrase that says what they are."""
    shapes = geometries(frame, "Building weights", "pass w")
    size, polygons = len(shapes), are_polygons(shapes)
    if size < 2:
        raise InputError("Weights need at least two zones. Pass more zones.")
    if polygons.any() and not polygons.all():
        raise InputError(
            f"The zones mix polygons with other shapes ({some(frame.index[~polygons])}). Use one kind, or pass w."
        )
    _warn_of_copies(shapes)
    if not polygons.any():
        count = min(_POINT_NEIGHBOURS, size - 1)
        links = binary(np.repeat(np.arange(size), count), nearest(shapes, count).ravel(), size)
        pieces = _pieces(links, frame.index)[0]
        return links, f"{count} nearest neighbours" + (f", in {pieces:,} separate pieces" if pieces > 1 else "")
    exact = sharing_a_vertex(np.asarray(shapes.array))
    links, description = exact if strict else bordering(np.asarray(shapes.array), exact), "queen contiguity"
    if links.nnz > exact.nnz:
        description += f" ({(links.nnz - exact.nnz) // 2:,} of its borders have no shared vertex)"
    if len(islands := np.flatnonzero(np.diff(links.indptr) == 0)):
        partners = nearest(shapes, 1)[islands, 0]
        links = links + binary(np.r_[islands, partners], np.r_[partners, islands], size)
        description += f", with each island ({some(frame.index[islands])}) linked to its nearest zone"
    pieces, members = _pieces(links, frame.index)
    if pieces > 1:
        warn(
            f"The zones fall into {pieces:,} separate pieces, between which nothing spills over; the smaller ones hold "
            f"{members}. If they should be joined, as by a bridge, pass a w that links them.",
            IslandWarning,
        )
        description += f", in {pieces:,} separate pieces"
    return links, description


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
