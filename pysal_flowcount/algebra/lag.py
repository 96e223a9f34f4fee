"""What an estimator may ask of a spatial lag, whether on zones or on flows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from . import Array
from .restrictions import Restriction


class Multiplier(ABC):
    """The inverse of A = I - sum of rho[a] L[a], at one rho."""

    lag: Lag

    @abstractmethod
    def solve(self, field: Array, transposed: bool = False) -> Array:
        """A^-1 v, or A^-T v."""

    @abstractmethod
    def solve_columns(self, columns: Any) -> Any:
        """A^-1 X."""

    def solve_lags(self, field: Array, directions: Array) -> list[Array]:
        """A^-1 (sum of d[a] L[a]) v for each column d of `directions`. The lags commute with A."""
        return self.lag.along(directions, self.solve(field))


class Lag(ABC):
    """The lag operators L[a] and the range of their coefficients."""

    restriction: Restriction

    @property
    @abstractmethod
    def limits(self) -> Array:
        """A matrix G such that theta is feasible where G theta < 1."""

    @property
    def inner_limits(self) -> Array:
        """Those of a part of that region which costs less to find."""
        return self.limits

    @abstractmethod
    def apply(self, index: int, field: Array, transposed: bool = False) -> Array:
        """L[index] v, or its transpose's."""

    @abstractmethod
    def instruments(self, columns: Any) -> Any:
        """The columns with their first and second lags."""

    @abstractmethod
    def multiplier(self, theta: Array) -> Multiplier: ...

    @abstractmethod
    def starts(self) -> list[Array]:
        """Feasible values of theta, besides zero, from which to look for other maxima."""

    def combine(self, rho: Array, field: Array, transposed: bool = False) -> Array:
        """The sum of rho[a] L[a] v."""
        total = np.zeros_like(field, dtype=float)
        for index in np.flatnonzero(rho):
            total += rho[index] * self.apply(int(index), field, transposed)
        return total

    def along(self, directions: Array, field: Array) -> list[Array]:
        """(sum of d[a] L[a]) v for each column d of `directions`."""
        lags = {at: self.apply(int(at), field) for at in np.flatnonzero(directions.any(axis=1))}
        found = [[direction[at] * lags[at] for at in np.flatnonzero(direction)] for direction in directions.T]
        return [sum(parts[1:], parts[0]) if parts else np.zeros_like(field) for parts in found]

    def margin(self, theta: Array) -> float:
        """How far inside the feasible region theta lies: 1 at zero, 0 at the edge."""
        return float(1 - (self.limits @ theta).max(initial=0)) if len(theta) else 1.0
