"""The leading eigenvectors of M C M, for a sparse symmetric C and the centring matrix M.

Large problems use subspace iteration with a Chebyshev filter. A block method cannot lose a copy of
a repeated eigenvalue, as single-vector Lanczos can on a lattice.
"""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from joblib import cpu_count
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from .._memory import require_doubles
from .._progress import tick
from . import Array, Sparse

_DENSE_UP_TO = 1200
_TIED = 1e-8
_RESIDUAL = 1e-10
_COLUMNS_PER_TASK = 16
# How much one pass may stretch the block before orthogonalising it loses digits.
_STRETCH = np.log(3e6)


class Leading(NamedTuple):
    values: Array
    vectors: Array
    was_cut: bool


def tied_groups(values: Array) -> Array:
    """The group of each of some descending eigenvalues, where equal ones share a group."""
    return np.cumsum(-np.diff(values, prepend=values[:1]) > _TIED * np.abs(values[:1]))


def _count(values: Array, threshold: float, most: int, scale: float) -> tuple[int, bool]:
    """How many to keep without splitting a group, and whether `most` is what limits them."""
    passing = int(np.sum((values >= (threshold - _TIED) * values[0]) & (values > _TIED * scale)))
    if passing <= most:
        return passing, False
    groups = tied_groups(values[: most + 1])
    return int(np.sum(groups < groups[-1])), True


def _require(size: int, columns: int, copies: float) -> None:
    task = f"Finding {columns:,} eigenvectors of {size:,} zones"
    require_doubles(copies * size * columns, task, "Lower max_vectors.")


def _dense(links: Sparse) -> tuple[Array, Array]:
    _require(links.shape[0], links.shape[0], 5)
    matrix = links.toarray()
    matrix -= matrix.mean(axis=0)
    matrix -= matrix.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], vectors[:, ::-1]


def _centred_product(links: Sparse, block: Array) -> Array:
    product = links @ block
    product -= np.ones(len(product), dtype=product.dtype) @ product / len(product)
    return product


def _extremes(links: Sparse, rng: np.random.Generator) -> tuple[float, float]:
    operator = LinearOperator(links.shape, lambda v: _centred_product(links, v - v.mean()), dtype=float)
    start = rng.normal(size=links.shape[0])
    low, high = (eigsh(operator, 1, which=end, tol=2e-3, v0=start)[0][0] for end in ("SA", "LA"))
    return low - 0.01 * (high - low), high + 0.005 * (high - low)


def _shifted(links: Sparse, low: float, high: float) -> Sparse:
    """Twice the matrix that maps [low, high] to [-1, 1]."""
    return sparse.csr_array((links - (low + high) / 2 * sparse.eye_array(links.shape[0])) * (4 / (high - low)))


def _density(links: Sparse, low: float, high: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Roughly how many eigenvalues lie above each of a descending grid of levels."""
    doubled, degree = _shifted(links, low, high), 120
    probes: Array = rng.choice([-1.0, 1.0], (links.shape[0], 8))
    probes -= probes.mean(axis=0)
    previous, current, moments = probes, _centred_product(doubled, probes) / 2, []
    for _ in range(degree):
        moments.append(np.vdot(probes, current) / probes.shape[1])
        previous, current = current, _centred_product(doubled, current) - previous
    angles, orders = np.linspace(0, np.pi, 2000), np.arange(1, degree + 1)
    damped = np.array(moments) * np.sinc(orders / (degree + 1)) ** 2 / orders
    counts = (links.shape[0] * angles + 2 * np.sin(np.outer(angles, orders)) @ damped) / np.pi
    return (low + high) / 2 + (high - low) / 2 * np.cos(angles), np.maximum.accumulate(counts)


def _filter(links: Sparse, block: Array, low: float, cut: float, degree: int, rough: bool) -> None:
    """Grow, in place, what lies above `cut` and hold down the rest. Rough passes use single precision."""
    doubled = _shifted(links, low, cut).astype(np.float32 if rough else float)

    def work(start: int) -> None:
        columns = slice(start, start + _COLUMNS_PER_TASK)
        previous = np.ascontiguousarray(block[:, columns], dtype=doubled.dtype)
        current = _centred_product(doubled, previous) / 2
        for _ in range(degree - 1):
            following = _centred_product(doubled, current)
            following -= previous
            previous, current = current, following
        block[:, columns] = current - current.mean(axis=0, dtype=float)

    with ThreadPoolExecutor(cpu_count()) as pool:  # the sparse products release the interpreter lock
        for _ in pool.map(work, range(0, block.shape[1], _COLUMNS_PER_TASK)):
            tick()


def _rotate(links: Sparse, block: Array) -> tuple[Array, Array, Array]:
    """Ritz values in descending order, their vectors, and the norms of their residuals."""
    block /= np.sqrt(np.einsum("ij,ij->j", block, block))
    overlap = block.T @ block
    spreads, directions = np.linalg.eigh(overlap)
    if spreads[0] < 1e-14 * spreads[-1]:
        block = linalg.qr(block, mode="economic", overwrite_a=True, check_finite=False)[0]
        spreads, directions = np.ones(len(overlap)), np.eye(len(overlap))
    whitening = directions / np.sqrt(spreads)
    values, rotation = np.linalg.eigh(whitening.T @ (block.T @ (links @ block)) @ whitening)
    values, block = values[::-1], block @ (whitening @ rotation[:, ::-1])
    residuals = np.empty(len(values))
    for start in range(0, len(values), 64):
        columns = slice(start, start + 64)
        miss = _centred_product(links, block[:, columns]) - block[:, columns] * values[columns]
        residuals[columns] = np.sqrt(np.einsum("ij,ij->j", miss, miss))
    return values, block, residuals


def _iterate(links: Sparse, threshold: float, most: int, scale: float) -> tuple[Array, Array] | None:
    """Converged pairs up to the first that is not wanted; None when a dense solver is the better route."""
    size, rng = links.shape[0], np.random.default_rng(0)
    low, high = _extremes(links, rng)
    levels, counts = _density(links, low, high, rng)
    width = int(1.2 * min(most, 1.05 * np.interp(-threshold * high, -levels, counts))) + 24
    cut, block = float(np.interp(width, counts, levels)), np.zeros((size, 0))
    worst, left = np.inf, np.inf
    for _ in range(300):
        if width > size / 3:
            return None
        if width > block.shape[1]:
            _require(size, width, 3.5)
            fresh = rng.standard_normal((size, width - block.shape[1]), dtype=np.float32)
            block, worst = np.hstack([block, fresh - fresh.mean(axis=0, dtype=float)]), np.inf
            del fresh
        # Once the columns are near eigenvectors, they hold that much less of the dominant ones.
        allowed = _STRETCH * (0.6 if worst == np.inf else 1.3 if worst > 1e-4 * scale else 2.0)
        degree = allowed / np.arccosh(1 + 2 * (high - cut) / (cut - low))
        _filter(links, block, low, cut, int(np.clip(min(degree, left), 2, 400)), rough=worst > 1e-3 * scale)
        values, block, residuals = _rotate(links, block)
        wanted = max(min(int(np.sum(values >= (threshold - _TIED) * values[0])), most), 0)
        if wanted > 0.92 * width - 8:
            width, cut, left = int(1.3 * width), min(cut, values[-1]), np.inf
            continue
        last_worst, worst = worst, residuals[: wanted + 1].max()
        if worst < _RESIDUAL * scale:
            return values[: wanted + 1], _polished(block[:, : wanted + 1])
        cut = values[-1]
        rate = np.arccosh(1 + 2 * (values[wanted] - cut) / (cut - low))
        if rate < 0.01 or worst > 0.7 * last_worst:  # a cluster reaches the end of the block
            width = int(1.3 * width)
        left = np.log(5 * worst / (_RESIDUAL * scale)) / max(rate, 1e-9) + 1
    return None


def _polished(vectors: Array) -> Array:
    """Nearly orthonormal columns, made so to rounding."""
    return vectors @ (1.5 * np.eye(vectors.shape[1]) - 0.5 * (vectors.T @ vectors))


def leading_eigenvectors(links: Sparse, threshold: float, most: int) -> Leading:
    """Unit eigenvectors with positive eigenvalues of at least `threshold` times the largest."""
    scale = float(links.sum(axis=1).max())
    found = _iterate(links, threshold, most, scale) if links.shape[0] > _DENSE_UP_TO else None
    values, vectors = found or _dense(links)
    count, was_cut = _count(values, threshold, most, scale)
    # The sign of the third moment does not depend on the order of the zones.
    signs = np.einsum("ij,ij,ij->j", *[vectors[:, :count]] * 3)
    for column in np.flatnonzero(np.abs(signs) < 1e-7):
        sizes = np.abs(vectors[:, column])
        signs[column] = vectors[np.argmax(sizes > 0.5 * sizes.max()), column]
    return Leading(values[:count].copy(), vectors[:, :count] * np.sign(signs), was_cut)
