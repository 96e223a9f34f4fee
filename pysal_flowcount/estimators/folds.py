"""Sharing cells out among folds, at random or in spatial blocks."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

from ..algebra import Array, Sparse


def random_folds(codes: Array, folds: int, rng: np.random.Generator) -> Array:
    """Folds that share out each class evenly."""
    order = rng.permutation(len(codes))
    order = order[np.argsort(codes[order], kind="stable")]
    fold = np.empty(len(codes), dtype=int)
    fold[order] = np.arange(len(codes)) % folds
    return fold


def block_folds(links: Sparse, folds: int, blocks: int, rng: np.random.Generator) -> Array:
    """Folds made of contiguous blocks: each cell joins the nearest of some random centres, along the links."""
    centres = rng.choice(links.shape[0], min(blocks, links.shape[0]), replace=False)
    nearest = csgraph.dijkstra(links, indices=centres, unweighted=True, min_only=True, return_predecessors=True)[2]
    # A component without a centre is a block of its own.
    components = csgraph.connected_components(links, directed=False)[1]
    block = np.unique(np.where(nearest >= 0, nearest, -1 - components), return_inverse=True)[1]
    sizes, totals = np.bincount(block), np.zeros(folds)
    fold_of_block = np.empty(len(sizes), dtype=int)
    for at in np.argsort(-sizes, kind="stable"):
        fold_of_block[at] = totals.argmin()
        totals[fold_of_block[at]] += sizes[at]
    return fold_of_block[block]
