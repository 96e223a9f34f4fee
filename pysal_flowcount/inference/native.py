"""Reading spreg's own results, so that they can stand beside ours."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._progress import progress_bar
from ..algebra import Array
from ..algebra.columns import ZoneColumns
from ..algebra.weight_matrix import WeightMatrix
from ..errors import InputError, some
from ..inputs.frames import positions, zone_frame
from ..inputs.weights import read_weights
from .intervals import wants_draws
from .likelihood import Likelihood, column_prints, response_print
from .linear_impacts import linear_impacts
from .result import Result
from .zone_result import shared_breaks, zone_figure

_LAG = ("ML_Lag", "GM_Lag", "GM_Combo", "GM_Combo_Het", "GM_Combo_Hom")
_ERROR = ("ML_Error", "GM_Error", "GM_Error_Het", "GM_Error_Hom")
_ENDOGENOUS = ("TSLS", "GM_Endog_Error", "GM_Endog_Error_Het", "GM_Endog_Error_Hom")
_SUPPORTED = ("OLS", *_LAG, *_ERROR, *_ENDOGENOUS)


def linear_likelihood(
    label: str, y: Array, x: Array, logll: float | None, lagged: Array | None, error_model: bool, w: Any
) -> Likelihood:
    """`x` starts with the constant; `lagged` is W y for a lag model; `w` is a sparse matrix, if known."""
    columns = ZoneColumns(x)
    known = error_model and w is not None
    lags = [w @ y] if known else [] if lagged is None else [lagged]
    durbin = columns.like(list((w @ x[:, np.ptp(w @ x, axis=0) > 1e-12 * np.abs(x).max(axis=0)]).T)) if known else None
    return Likelihood(
        label=label,
        kind="density",
        response=response_print(y),
        logll=logll,
        estimated=x.shape[1] + 1 + (error_model or lagged is not None),
        terms=column_prints(columns, y),
        lags=column_prints(columns.like(lags), y),
        error_model=error_model,
        durbin_terms=None if durbin is None else column_prints(durbin, y),
    )


class NativeModel:
    """A cross-sectional spreg result, with the weights checked against it if they are given."""

    def __init__(self, model: Any, w: Any) -> None:
        self.model, self.name = model, type(model).__name__
        if not type(model).__module__.startswith("spreg") or self.name not in _SUPPORTED:
            raise InputError(
                f"A {self.name} is not supported. Pass a result of this package, or of spreg's "
                f"{some(_SUPPORTED, limit=20)}."
            )
        self.y = np.asarray(model.y, dtype=float).ravel()
        self.x = np.asarray(model.z if hasattr(model, "z") else model.x, dtype=float)
        self.names = [str(name) for name in getattr(model, "name_z", model.name_x)][: self.x.shape[1]]
        self.params = np.asarray(model.betas, dtype=float).ravel()
        self.lagged: Array | None = None
        if self.name == "ML_Lag":
            self.lagged = (model.predy.ravel() - self.x @ self.params[:-1]) / self.params[-1]
        elif self.name in _LAG:
            self.x, self.lagged, self.names = self.x[:, :-1], self.x[:, -1], self.names[:-1]
        self.matrix: Any
        self.ids: pd.Index | None
        self.matrix, self.ids = (None, None) if w is None else read_weights(w)
        if self.matrix is not None:
            self._check_weights()

    def _is_lag(self, lagged: Array, values: Array) -> bool:
        return bool(np.abs(self.matrix @ values - lagged).max() <= 1e-6 * np.abs(lagged).max())

    def _check_weights(self) -> None:
        fits = self.matrix.shape[0] == len(self.y)
        if fits and self.lagged is not None:
            fits = self._is_lag(self.lagged, self.y)
        elif fits and self.name == "ML_Error":
            errors = self.model.u.ravel()
            fits = self._is_lag((errors - self.model.e_filtered.ravel()) / self.params[-1], errors)
        if not fits:
            raise InputError(
                "w is not the weights that this spreg model was fitted with. Pass the very object that spreg was "
                "given, with the same order and transformation."
            )

    def _terms(self) -> dict[str, list[int]]:
        """spreg names the lags of x as W_x, W2_x and so on."""
        terms, taken = {}, set()
        for at, name in enumerate(self.names):
            if at in taken or name == "CONSTANT":
                continue
            terms[name] = [at]
            while (lag := f"W{len(terms[name]) if len(terms[name]) > 1 else ''}_{name}") in self.names:
                place = self.names.index(lag)
                if self.matrix is None or not self._is_lag(self.x[:, place], self.x[:, terms[name][-1]]):
                    raise InputError(
                        f"{lag!r} is not the lag of {name!r} under w. Pass the weights that spreg was given as w."
                    )
                terms[name].append(place)
                taken.add(place)
        return terms

    def impacts(
        self, draws: int, seed: Any, by_zone: bool, intervals: str = "auto", progress: bool = True
    ) -> pd.DataFrame:
        if self.lagged is not None and self.matrix is None:
            raise InputError("spreg results do not keep their weights. Pass w, as it was given to spreg.")
        size = self.x.shape[1] + (self.lagged is not None)
        with progress_bar("Impacts", progress):
            return linear_impacts(
                self.params[:size],
                np.asarray(self.model.vm)[:size, :size],
                self._terms(),
                None if self.lagged is None else size - 1,
                None if self.matrix is None else WeightMatrix(self.matrix),
                pd.RangeIndex(len(self.y)) if self.ids is None else self.ids,
                wants_draws(intervals, draws, True),
                seed,
                by_zone,
            )

    def likelihood(self) -> Likelihood:
        logll = None
        if self.name.startswith("ML_"):
            logll = float(np.ravel(self.model.logll)[0])
        elif self.name == "OLS":
            logll = float(-len(self.y) / 2 * (np.log(2 * np.pi * np.square(self.model.u).mean()) + 1))
        label = self.name + " with lagged x" * any(f"W_{name}" in self.names for name in self.names)
        return linear_likelihood(label, self.y, self.x, logll, self.lagged, self.name in _ERROR, self.matrix)


def linear_maps(observed: Array, fitted: Array) -> dict[str, Any]:
    bins = shared_breaks(observed, fitted)
    return {
        "Observed": {"values": observed, "bins": bins, "diverging": False},
        "Fitted": {"values": fitted, "bins": bins, "diverging": False},
        "Residual": {"values": observed - fitted, "diverging": True},
    }


def impacts(
    model: Any,
    w: Any = None,
    *,
    draws: int = 1000,
    seed: int | None = None,
    by_zone: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Direct, indirect and total impacts with intervals, for this package's results and for spreg's.

    Parameters
    ----------
    model : result
        Any result of this package, or spreg's OLS, TSLS, lag, error or combined models, with or
        without `slx_lags`.
    w : Graph, W or matrix, optional
        For a spreg result, the weights as they were given to spreg. They are checked against it.
    draws : int
        How many parameter vectors to draw for the intervals.
    seed : int, optional
    by_zone : bool
        Give each zone's effects, without intervals, in columns (term, effect).
    **options
        Passed to the result's own `impacts`.

    Returns
    -------
    DataFrame
        Rows (term, effect); columns `estimate`, `std_error`, `lower`, `upper` and `p_value`.
    """
    if isinstance(model, Result):
        return model.impacts(draws=draws, seed=seed, by_zone=by_zone, **options)
    return NativeModel(model, w).impacts(draws, seed, by_zone, **options)


def plot_fit(model: Any, zones: pd.DataFrame | None = None, w: Any = None) -> Any:
    """Maps of a model's observed values, fitted values and residuals, for spreg's results too.

    Parameters
    ----------
    model : result
    zones : GeoDataFrame, optional
        For a spreg result, its zones: in spreg's row order, or in any order if `w` is given.
    w : Graph or W, optional
        The weights as they were given to spreg, whose ids say which zone each row is.

    Returns
    -------
    matplotlib Figure
    """
    if isinstance(model, Result):
        return model.plot()  # type: ignore[attr-defined]
    native, frame = NativeModel(model, w), zone_frame(zones, "zones")
    if native.ids is not None:
        frame = frame.iloc[positions(native.ids, frame.index, "the frame")]
    if len(frame) != len(native.y):
        raise InputError(f"The model has {len(native.y):,} rows and zones has {len(frame):,}. Pass the fitted zones.")
    column = frame[model.name_y].to_numpy() if model.name_y in frame else np.zeros(0)
    if (
        len(column)
        and column.dtype.kind in "iuf"
        and np.allclose(np.sort(column), np.sort(native.y)) > np.allclose(column, native.y)
    ):
        raise InputError(
            f"The zones' {model.name_y!r} is in another order than the model's. Pass the zones in spreg's row order "
            "and leave w out, or pass a w whose ids are the zones' index."
        )
    fitted = np.ravel(model.predy)
    scatter = {"observed": native.y, "fitted": fitted, "name": model.name_y}
    return zone_figure(frame, linear_maps(native.y, fitted), scatter, f"{native.name}: {model.name_y}")
