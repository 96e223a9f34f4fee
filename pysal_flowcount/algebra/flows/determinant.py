"""The exact log-determinant of the flow operator, with its derivatives.

References
----------
Ord (1975), Estimation methods for models of spatial interaction, JASA 70.
LeSage and Pace (2008), Spatial econometric modeling of origin-destination flows, J. Regional Science 48.
"""

from __future__ import annotations

import math

import numpy as np

from .. import Array
from ..design.fixed_effects import FixedEffects
from .lag import POWERS, FlowLag, factors

_CELLS_IN_CACHE = 40_000


def flow_log_determinant(rho: Array, first: Array, second: Array) -> tuple[float, Array, Array]:
    """log|A| and its gradient and Hessian in rho, from the eigenvalues of the two weights matrices."""
    # Conjugate eigenvalues add conjugate terms, so one of each pair will do.
    first = first[first.imag >= 0]
    counts = np.where(first.imag > 0, 2.0, 1.0)
    left, right = counts * first ** np.arange(3)[:, None], second[:, None] ** np.arange(3)
    value, once, twice = 0.0, np.zeros((3, 3)), np.zeros((3, 3))
    step = max(1, _CELLS_IN_CACHE // len(second))
    for start in range(0, len(first), step):
        rows = slice(start, start + step)
        block = factors(rho, first[rows], second)
        value += counts[rows] @ np.log(np.abs(block)).sum(axis=1)
        np.reciprocal(block, out=block)
        once += (left[:, rows] @ (block @ right)).real
        block *= block
        twice += (left[:, rows] @ (block @ right)).real
    at_origin, at_destination = np.array(POWERS).T
    hessian = -twice[np.add.outer(at_origin, at_origin), np.add.outer(at_destination, at_destination)]
    return float(value), -once[at_origin, at_destination], hessian


def log_determinant_value(rho: Array, first: Array, second: Array) -> float:
    """log|A| alone."""
    step = max(1, _CELLS_IN_CACHE // len(second))
    blocks = (factors(rho, first[start : start + step], second) for start in range(0, len(first), step))
    return math.fsum(np.log(np.abs(block)).sum() for block in blocks)


class NearbyDeterminant:
    """log|A| for many rho, from Taylor's series about the last exact one wherever that is right to rounding."""

    def __init__(self, first: Array, second: Array) -> None:
        self._spectra, radii = (first, second), (np.abs(first).max(), np.abs(second).max())
        self._reach = np.array([radii[0], radii[1], radii[0] * radii[1]])
        self._rounding = 2e-11 * len(first) * len(second)
        self._anchor: tuple[Array, float, Array, Array, float] | None = None

    def __call__(self, rho: Array) -> float:
        if self._anchor is not None:
            centre, value, gradient, hessian, least = self._anchor
            step = rho - centre
            bend = step @ hessian @ step
            # Each factor's third-order term is at most its second-order one times its relative change.
            if abs(bend) * (self._reach @ np.abs(step)) < self._rounding * least:
                return float(value + gradient @ step + bend / 2)
        value, gradient, hessian = flow_log_determinant(rho, *self._spectra)
        ends = [values[[values.real.argmin(), values.real.argmax()]] for values in self._spectra]
        self._anchor = rho, value, gradient, hessian, float(np.abs(factors(rho, *ends)).min())
        return value


def spectra_without_effects(lag: FlowLag, effects: FixedEffects) -> list[Array]:
    """Taking out an effect takes the constant eigenvector out of the other side's weights."""
    return [
        np.delete(w.eigenvalues, np.abs(w.eigenvalues - 1).argmin()) if centred else w.eigenvalues
        for w, centred in ((lag.origin, effects.destination), (lag.destination, effects.origin))
    ]
