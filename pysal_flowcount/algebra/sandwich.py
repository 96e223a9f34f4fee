"""Covariances that do not rest on the model's own variance."""

from __future__ import annotations

import numpy as np

from . import Array
from .columns import Columns
from .pair_columns import PairColumns


def sandwich_covariance(bread: Array, columns: Columns, scores: Array, clustered: bool) -> Array:
    """bread @ meat @ bread, where an observation contributes its row of `columns` times its score."""
    meat = columns.gram(scores**2)
    if clustered:
        assert isinstance(columns, PairColumns)
        by_origin, by_destination = columns.margins(scores)
        groups = min(scores.shape)
        meat = groups / (groups - 1) * (by_origin.T @ by_origin + by_destination.T @ by_destination - meat)
    if not (clustered and np.isfinite(bread).all()):
        return bread @ meat @ bread
    # The two-way formula can go negative. Clipping relative to the bread keeps units out of it.
    root = np.linalg.cholesky(bread)
    values, vectors = np.linalg.eigh(root.T @ meat @ root)
    return (root @ vectors * np.maximum(values, 0)) @ (root @ vectors).T
