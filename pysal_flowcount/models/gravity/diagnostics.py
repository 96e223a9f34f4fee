"""Tests on the residuals of a gravity model."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...algebra import Array
from ...algebra.flow_lag import POWERS
from ...inference import residuals
from .model import GravityModel, flow_weights


def flow_diagnostics(
    model: GravityModel, errors: Array, mean: Array | None, alpha: float | None, k: int
) -> pd.DataFrame:
    """`mean` holds a count model's fitted means, and is None for a Gaussian one."""
    weights = model.weights or flow_weights(model.pairs, [None, None], None, None, True)[0]
    rows = {}
    for name, powers in zip(("origin", "destination", "cross"), POWERS, strict=True):
        sides = [w.sparse if power else None for w, power in zip(weights, powers, strict=True)]
        rows[f"moran_{name}"] = residuals.moran(errors, sides[0], sides[1], _expected(model, powers))
    if mean is not None:
        observed = ~np.isnan(model.y)
        y, fitted = model.y[observed], mean[observed]
        rows |= residuals.dispersion(y, fitted, alpha, k + model.effect_count)
        rows["srmse"] = {"statistic": np.sqrt(np.mean((y - fitted) ** 2)) / y.mean()}
        rows["cpc"] = {"statistic": 2 * np.minimum(y, fitted).sum() / (y.sum() + fitted.sum())}
    return residuals.diagnostics_table(rows)


def _expected(model: GravityModel, powers: tuple[int, int]) -> float | None:
    """Centring along a side makes neighbours on that side correlate at -1 / (n - 1)."""
    if not model.effects:
        return None
    centred = (model.effects.destination, model.effects.origin)
    sides = zip(powers, centred, model.y.shape, strict=True)
    return float(np.prod([-int(is_centred) / (n - 1) for power, is_centred, n in sides if power]))
