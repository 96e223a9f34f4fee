"""Leaving out one zone at a time, with all its flows both ways, by one Newton step from the full fit.

With s the score and H the information of the flows that are left, once the fixed effects are refitted to them, the
step is H^-1 s. The covariance CRV3 is (n - 1) / n times the sum of the steps' squares over the n zones. Two layers
of zones each add such a sum.

References
----------
MacKinnon, Nielsen and Webb (2023), Fast and reliable jackknife and bootstrap methods for cluster-robust inference, J.
    Applied Econometrics 38.
"""

from __future__ import annotations

import numpy as np

from ..._progress import tick
from ...algebra import Array
from ...algebra.design.fixed_effects import Projection

# A direction keeps less than this share of its information only if the zone alone identifies it. It then stays put.
_UNIDENTIFIED = 1e-7


def _scaled_steps(lost_scores: Array, lost_information: Array, bread: Array, layers: tuple[int, ...]) -> Array:
    """The steps in rows, each times sqrt((n - 1) / n), from what each zone takes from the score and the information."""
    scale = np.sqrt(np.diag(bread))
    values, vectors = np.linalg.eigh(bread / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    shares, directions = np.linalg.eigh(np.eye(len(root)) - root.T @ lost_information @ root)
    along = np.einsum("zk,zkd->zd", lost_scores @ root, directions)
    along = np.divide(along, shares, out=np.zeros_like(along), where=shares > _UNIDENTIFIED)
    sizes = np.repeat(layers, layers)[:, None]
    return -np.einsum("zkd,zd->zk", directions, along) @ root.T * np.sqrt((sizes - 1) / sizes)


def zone_steps(projection: Projection, scores: Array, bread: Array, paired: bool) -> tuple[Array, Array]:
    """The scaled steps from sums over each zone's flows, and the same with the information and the effects held.

    A flow that holds the share h of its other end's weight counts 1 / (1 - h) times, as that end's fixed effect
    moves without it. That is exact with one set of effects. With two it leaves out how they then move each other.
    """
    weights, effects, partialled = projection.weights, projection.effects, projection.partialled()
    fields, found = np.array([partialled.field(at) for at in range(partialled.size)]), []
    for side, other_is_fixed in enumerate((effects.destination, effects.origin)):
        x, own, score = (fields.swapaxes(1, 2), weights.T, scores.T) if side else (fields, weights, scores)
        counted = np.ones(own.shape)
        if paired:  # a flow within the zone goes once, and with its own fixed effect if it has one
            np.fill_diagonal(counted, side == int(effects.destination))
        held = np.einsum("kzo,zo->zk", x, counted * score)
        if other_is_fixed:
            rest = own.sum(axis=0) - own
            factors = np.divide(own + rest, rest, out=np.zeros_like(own), where=rest > _UNIDENTIFIED * own)
            counted *= np.where(np.eye(*own.shape) * paired, 1.0, factors)
        by_zone = x.swapaxes(0, 1)
        lost = (by_zone * (counted * own)[:, None]) @ by_zone.swapaxes(1, 2)
        found.append((np.einsum("kzo,zo->zk", x, counted * score), lost, held))
    lost_scores, lost, held = (np.add(*two) if paired else np.concatenate(two) for two in zip(*found, strict=True))
    layers = weights.shape[: 1 if paired else 2]
    return _scaled_steps(lost_scores, lost, bread, layers), _scaled_steps(held, 0 * lost, bread, layers)


def _refitted_steps(projection: Projection, scores: Array, bread: Array, paired: bool) -> Array:
    """The scaled steps, with the fixed effects solved for anew without each zone."""
    (origins, destinations), partialled = scores.shape, projection.partialled()
    lost_scores, lost = [], []
    for zone in range(origins if paired else origins + destinations):
        tick()
        kept = np.outer(np.arange(origins) != zone, np.arange(destinations) != (zone if paired else zone - origins))
        rest = Projection(partialled, projection.weights * kept, projection.effects)
        lost_scores.append(-rest.split(scores * kept)[0])
        lost.append(projection.gram - rest.gram)
    return _scaled_steps(np.array(lost_scores), np.array(lost), bread, scores.shape[: 1 if paired else 2])


def zone_jackknife(projection: Projection, scores: Array, bread: Array, paired: bool) -> Array:
    """CRV3, for a fit whose score is X'`scores` and whose inverse information is `bread`."""
    if projection.effects.origin and projection.effects.destination:
        steps = _refitted_steps(projection, scores, bread, paired)
    else:
        steps = zone_steps(projection, scores, bread, paired)[0]
    return steps.T @ steps
