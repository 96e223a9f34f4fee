"""The multinomial logit likelihood, with an optional ridge on each column.

Coefficients are a (columns, classes - 1) matrix in orthonormal contrasts that sum to zero over the
classes, so neither the ridge nor the arithmetic favours any class.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._memory import require_doubles
from ..._progress import tick
from ...algebra import Array

_ROWS_AT_ONCE = 8192


class Solution(NamedTuple):
    coefficients: Array
    logll: float
    converged: bool
    separated: bool = False


def contrasts(classes: int) -> Array:
    return linalg.helmert(classes).T


def log_probabilities(design: Array, coefficients: Array) -> Array:
    """One row per class."""
    utility = contrasts(coefficients.shape[1] + 1) @ (design @ coefficients).T
    utility -= utility.max(axis=0)
    return utility - np.log(np.exp(utility).sum(axis=0))


def require_information(columns: int, classes: int) -> None:
    size = columns * (classes - 1)
    require_doubles(4.0 * size**2, f"A logit with {size:,} coefficients", "Lower max_vectors, or merge classes.")


def inverse_of(information: Array) -> Array | None:
    """The inverse, overwriting its argument; None unless it is safely positive definite."""
    sizes = np.diag(information).copy()
    factor, failed = linalg.lapack.dpotrf(information.T, lower=True, overwrite_a=True)
    if failed or (np.diag(factor) ** 2 < 1e-14 * sizes.max()).any():
        return None
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse[np.diag_indices_from(inverse)] /= 2
    return inverse


class Logit:
    """`codes` holds each row's class, from 0."""

    def __init__(self, design: Array, codes: Array, classes: int) -> None:
        self.design, self.codes, self.classes = design, codes, classes
        self.contrasts = contrasts(classes)
        self.chosen = codes == np.arange(classes)[:, None]

    def columns(self, which: Array) -> Logit:
        return Logit(np.ascontiguousarray(self.design[:, which]), self.codes, self.classes)

    def evaluate(self, coefficients: Array) -> tuple[float, Array]:
        logs = log_probabilities(self.design, coefficients)
        return float(logs[self.chosen].sum()), np.exp(logs)

    def gradient(self, probabilities: Array) -> Array:
        return (self.contrasts.T @ (self.chosen - probabilities) @ self.design).T

    def information(self, probabilities: Array, penalties: Array) -> Array:
        """Minus the Hessian, ordered contrast by contrast."""
        size, free = self.design.shape[1], self.classes - 1
        require_information(size, self.classes)
        pairs = list(combinations(range(self.classes), 2))
        products = np.zeros((len(pairs), size, size))
        # As a sum over pairs of classes each part has positive weights, and most rows add nothing.
        for product, (first, second) in zip(products, pairs, strict=True):
            weights = probabilities[first] * probabilities[second]
            rows = np.flatnonzero(weights > 1e-13 * weights.max())
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                chunk = rows[start : start + _ROWS_AT_ONCE]
                scaled = self.design[chunk]
                scaled *= np.sqrt(weights[chunk, None])
                product += scaled.T @ scaled
        gaps = np.array([self.contrasts[first] - self.contrasts[second] for first, second in pairs])
        information: Array = np.empty((free, size, free, size))
        for row in range(free):
            information[row] = np.tensordot(gaps.T * gaps[:, row], products, 1).transpose(1, 0, 2)
        information = information.reshape(free * size, free * size)
        information[np.diag_indices_from(information)] += np.tile(penalties, free)
        return information

    @cached_property
    def _single(self) -> Array:
        return self.design.astype(np.float32)

    def column_information(self, probabilities: Array) -> Array:
        """The diagonal blocks of the information: a small matrix for each column."""
        mean = self.contrasts.T @ probabilities
        spread = np.einsum("ja,jb,jn->abn", self.contrasts, self.contrasts, probabilities, optimize=True)
        spread -= mean[:, None] * mean[None]
        flat, total = spread.reshape(-1, len(self.codes)), 0.0
        for start in range(0, len(self.codes), 1024):
            total = total + flat[:, start : start + 1024] @ np.square(self.design[start : start + 1024])
        return np.transpose(total).reshape(-1, *spread.shape[:2])

    def _conjugate_gradients(
        self,
        probabilities: Array,
        penalties: Array,
        gradient: Array,
        precondition: Callable[[Array], Array],
        share: float,
    ) -> Array:
        """An inexact Newton step. It only steers, so single precision is enough for its products."""
        design, basis, p = self._single, self.contrasts.astype(np.float32), probabilities.astype(np.float32)
        step, residual = np.zeros_like(gradient), gradient.copy()
        direction = precondition(residual)
        size = start = np.vdot(residual, direction)
        for _ in range(500):
            if size <= share**2 * start:
                break
            weighted = p * (basis @ (design @ direction.astype(np.float32)).T)
            weighted -= p * weighted.sum(axis=0)
            image = (basis.T @ weighted @ design).T + penalties[:, None] * direction
            if (bend := np.vdot(direction, image)) <= 0:
                break
            step += size / bend * direction
            residual -= size / bend * image
            smoothed = precondition(residual)
            previous, size = size, np.vdot(residual, smoothed)
            direction = smoothed + size / previous * direction
        return step

    def _search(
        self, coefficients: Array, step: Array, penalties: Array, value: float
    ) -> tuple[Array, float, Array] | None:
        for halvings in range(30):
            trial = coefficients + step / 2**halvings
            logll, probabilities = self.evaluate(trial)
            if logll - _ridge(trial, penalties) >= value - 1e-13 * abs(value):
                return trial, logll, probabilities
        return None

    def fit_penalised(self, penalties: Array, start: Array, inverse: Array | None = None) -> Solution:
        """Newton-CG. `inverse`, an inverse information from nearby, makes it settle in a few products."""
        coefficients, gain = start, np.inf
        logll, probabilities = self.evaluate(start)
        for _ in range(200):
            tick()
            gradient = self.gradient(probabilities) - penalties[:, None] * coefficients
            if inverse is None and gain > 1.0:
                blocks = self.column_information(probabilities) + (penalties[:, None, None] + 1e-9) * np.eye(
                    self.classes - 1
                )
                precondition = _blockwise(np.linalg.inv(blocks))
            elif inverse is not None:
                precondition = _whole(inverse)
            share = 0.3 if gain > 10 else 0.1 if gain > 1e-2 else 0.02
            step = self._conjugate_gradients(probabilities, penalties, gradient, precondition, share)
            gain = float(np.vdot(step, gradient))
            moved = self._search(coefficients, step, penalties, logll - _ridge(coefficients, penalties))
            coefficients, logll, probabilities = moved or (coefficients, logll, probabilities)
            if gain < 1e-8 or moved is None:
                break
        return Solution(coefficients, logll, gain < 1e-6)

    def fit_plain(self, start: Array | None = None) -> Solution:
        """Exact Newton steps, which expose separation: they stay long while the gain vanishes."""
        none = np.zeros(self.design.shape[1])
        coefficients = np.zeros((len(none), self.classes - 1)) if start is None else start
        logll, probabilities = self.evaluate(coefficients)
        for _ in range(100):
            tick()
            inverse = inverse_of(self.information(probabilities, none))
            if inverse is None or logll > -np.log(2):  # above that, every row's own class is the likeliest
                break
            gradient = self.gradient(probabilities)
            step = _whole(inverse)(gradient)
            gain, length = np.vdot(step, gradient), np.abs(self.design @ step).max()
            moved = self._search(coefficients, step, none, logll)
            coefficients, logll, probabilities = moved or (coefficients, logll, probabilities)
            if gain < 1e-10 and length < 0.1:
                return Solution(coefficients, logll, True)
            if gain < 1e-10 or moved is None:
                break
        return Solution(coefficients, logll, False, True)


def _ridge(coefficients: Array, penalties: Array) -> float:
    return float(penalties @ np.square(coefficients).sum(axis=1)) / 2


def _blockwise(inverses: Array) -> Callable[[Array], Array]:
    return lambda residual: np.einsum("kab,kb->ka", inverses, residual)


def _whole(inverse: Array) -> Callable[[Array], Array]:
    return lambda residual: (inverse @ residual.T.ravel()).reshape(residual.T.shape).T
