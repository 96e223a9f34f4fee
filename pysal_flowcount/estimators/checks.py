"""Refusals that several estimators share."""

from __future__ import annotations

from ..errors import InputError


def check_not_exact(is_exact: bool) -> None:
    if is_exact:
        raise InputError(
            "The terms fit the response exactly, so there is no error variance to estimate. "
            "Check that the response is not among the regressors."
        )
