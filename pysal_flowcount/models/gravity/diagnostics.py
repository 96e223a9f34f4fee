"""Tests on the residuals of a gravity model."""

from __future__ import annotations

import numpy as np

from ...algebra import Array, statistics
from ...algebra.flow_lag import POWERS
from .model import GravityModel, flow_weights


def moran_tests(model: GravityModel, errors: Array) -> dict[str, statistics.Row]:
    """Moran's I of the errors under each of the three lags."""
    weights = model.weights or flow_weights(model.pairs, [None, None], None, None, True)[0]
    rows = {}
    for name, powers in zip(("origin", "destination", "cross"), POWERS, strict=True):
        sides = [w.sparse if power else None for w, power in zip(weights, powers, strict=True)]
        rows[f"moran_{name}"] = statistics.moran(errors, sides[0], sides[1], _expected(model, powers))
    return rows


def _expected(model: GravityModel, powers: tuple[int, int]) -> float | None:
    """Centring along a side makes neighbours on that side correlate at -1 / (n - 1)."""
    if not model.effects:
        return None
    centred = (model.effects.destination, model.effects.origin)
    sides = zip(powers, centred, model.y.shape, strict=True)
    return float(np.prod([-1 / (n - 1) if is_centred else 0.0 for power, is_centred, n in sides if power]))
