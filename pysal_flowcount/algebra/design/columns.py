"""Design matrices behind one interface, so that an estimator serves zones and flows alike.

A *field* holds one value per observation: a vector for zones, a matrix for flows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from .. import Array


class Columns(ABC):
    """The columns X of a design."""

    size: int

    @abstractmethod
    def field(self, index: int) -> Array:
        """One column, written out."""

    @abstractmethod
    def dot(self, coefficients: Array) -> Array:
        """X b."""

    @abstractmethod
    def tdot(self, field: Array) -> Array:
        """X' v."""

    @abstractmethod
    def gram(self, weights: Array | None = None) -> Array:
        """X' diag(weights) X."""

    @abstractmethod
    def take(self, indices: Sequence[int]) -> Self:
        """Some of the columns."""

    @abstractmethod
    def joined(self, other: Self) -> Self:
        """These columns, then the other's."""

    @abstractmethod
    def like(self, fields: Sequence[Array]) -> Self:
        """Columns of the same kind, made of the given fields."""

    @abstractmethod
    def centred(self, keep: int | None) -> tuple[Self, Array]:
        """The columns less a constant each, bar column `keep`, and those constants."""

    def extended(self, fields: Sequence[Array]) -> Self:
        return self.joined(self.like(fields)) if len(fields) else self


class ZoneColumns(Columns):
    """An ordinary n by k matrix."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.size = matrix.shape[1]

    def field(self, index: int) -> Array:
        return self.matrix[:, index]

    def dot(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients

    def tdot(self, field: Array) -> Array:
        return field @ self.matrix

    def gram(self, weights: Array | None = None) -> Array:
        return self.matrix.T @ (self.matrix if weights is None else weights[:, None] * self.matrix)

    def take(self, indices: Sequence[int]) -> Self:
        return type(self)(self.matrix[:, list(indices)])

    def joined(self, other: Self) -> Self:
        return type(self)(np.hstack([self.matrix, other.matrix]))

    def like(self, fields: Sequence[Array]) -> Self:
        return type(self)(np.column_stack(fields) if len(fields) else self.matrix[:, :0])

    def centred(self, keep: int | None) -> tuple[Self, Array]:
        means = self.matrix.mean(axis=0) * (np.arange(self.size) != keep)
        return type(self)(self.matrix - means), means


def uncentring(means: Array, intercept: int | None, size: int) -> Array:
    """The matrix that takes `size` parameters of a centred design back to the original one."""
    back = np.eye(size)
    if intercept is not None:
        back[intercept, : len(means)] -= means
    return back
