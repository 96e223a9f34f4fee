"""A filtered logit before it is fitted, all checked."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ...algebra import Array
from ...inputs.formulas.zone_design import FittedZones, ZoneDesign


@dataclass(frozen=True, eq=False)
class LogitModel:
    """`design.x @ whitening` are the covariates as fitted. `dtype` is the response's, if it is categorical."""

    zones: FittedZones
    design: ZoneDesign
    whitening: Array
    classes: pd.Index
    dtype: pd.CategoricalDtype | None
    vector_names: pd.Index
    reference: int
