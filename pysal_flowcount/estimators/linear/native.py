"""Calling spreg safely."""

from __future__ import annotations

import contextlib
import io
import warnings
from threading import Lock
from typing import Any
from unittest import mock

from scipy import sparse

from ...algebra import Array
from ...algebra.zone_lag import factorise
from ...errors import InputError

_one_at_a_time = Lock()


def _solved(w: Any, data: Array, scalar: float, post_multiply: bool = False, **_: Any) -> Array:
    """What spreg's power series approximates. The series gives up on large values and on zones with many links."""
    matrix = w if sparse.issparse(w) else w.sparse
    solution = factorise(sparse.eye_array(len(data)) - scalar * sparse.csr_array(matrix))(data, post_multiply)
    return solution.T if post_multiply else solution


def call_spreg(estimator: str, y: Array, x: Array, **options: Any) -> Any:
    """spreg's result, without its printing. `x` has no constant."""
    import spreg

    with (
        _one_at_a_time,
        mock.patch.object(spreg.utils, "power_expansion", _solved),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # what matters is reported from the estimates
        try:
            return getattr(spreg, estimator)(y[:, None].copy(), x.copy(), **options)
        except Exception as error:  # spreg raises the base class
            raise InputError(f"spreg could not fit this model: {error} Try another method or other weights.") from error
