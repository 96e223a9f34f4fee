"""One variable on its weights, as the exploratory statistics need it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..algebra import Sparse
from ..algebra.statistics import without_self_links
from ..errors import InputError, some
from .frames import numbers, zone_frame
from .weights import WeightsLike, aligned, read_weights


def mapped_variable(values: pd.Series | ArrayLike, w: WeightsLike) -> tuple[pd.Series, Sparse]:
    """The values as a float Series, and the links between different zones in its order."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        links = aligned(w, zone_frame(values.to_frame("values"), "values").index)
    else:
        links, ids = read_weights(w)
        if np.shape(values) not in ((links.shape[0],), (links.shape[0], 1)):
            raise InputError(
                f"values has shape {np.shape(values)}, and w has {links.shape[0]:,} zones. "
                "Pass a Series indexed by zone id, or one value per zone in the order of w."
            )
        values = pd.Series(np.ravel(values), index=ids)
    name = "values" if values.name is None else repr(values.name)
    series = pd.Series(numbers(values, name), values.index, name=values.name)
    if (empty := ~np.isfinite(series)).any():
        raise InputError(
            f"{name} is empty (NaN) or infinite for {some(series.index[empty])}. "
            "Fill the values in, or remove those zones from the data and the weights."
        )
    if series.min() == series.max():
        raise InputError(f"{name} is constant, so it has no spatial pattern. Check that it is the right column.")
    links = without_self_links(links)
    if len(series) < 4 or not links.nnz:
        raise InputError("Spatial autocorrelation needs at least four zones and some neighbours. Pass more.")
    return series, links
