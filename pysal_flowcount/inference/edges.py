"""Saying so when a fit did not settle, or sits at the edge of its range."""

from __future__ import annotations

from ..errors import BoundaryWarning, ConvergenceWarning, InputError, warn

_NEAR_EDGE = 1e-3


def report_convergence(converged: bool, margin: float = 1.0) -> list[str]:
    """Warn as needed and return the notes. `margin` is 1 without lags and 0 at the edge."""
    if margin < _NEAR_EDGE:
        place = "at the edge of" if margin > 0 else "outside"
        message = (
            f"The spatial parameters are {place} their feasible range, where the multiplier is unbounded: their "
            "standard errors and the impacts cannot be trusted. Try other weights, fewer lags or more regressors."
        )
        return [warn(message, BoundaryWarning)]
    if not converged:
        message = "The fit did not converge, and these are its last values. Try a simpler model or another method."
        return [warn(message, ConvergenceWarning)]
    return []


def require_feasible(margin: float) -> None:
    if margin <= 0:
        raise InputError(
            "The estimated spatial parameters are outside their feasible range, so the model implies no "
            'expectation or impacts. Fit it with method="ml".'
        )
