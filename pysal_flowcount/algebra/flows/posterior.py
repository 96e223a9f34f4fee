"""Solving with P = A'TA + D, the precision of latent flows given noisy views of them. Nothing is factorised.

References
----------
Saad (2003), Iterative Methods for Sparse Linear Systems, chapter 9.
Rue and Held (2005), Gaussian Markov Random Fields, chapter 2.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._threads import in_batches
from .. import Array
from ..process import Terms
from ..solvers.conjugate_gradients import conjugate_gradients
from .covariance import FlowErrors, margins, spread
from .lag import FlowLag
from .operator import FlowOperator, mirrored
from .precision import ErrorPrecision, Regressors

# Single precision rounds Q v by about 1e-7 of Q's entries, and that must stay far below D.
_SINGLE_UP_TO = 1e4


class FlowPrior:
    """Q = A'TA at one value of the parameters, in double and in single precision. Any `terms` have a flat prior."""

    def __init__(self, lag: FlowLag, theta: Array, errors: FlowErrors, terms: Terms | None) -> None:
        self.lag, self.theta, self.errors, self.terms = lag, theta, errors, terms
        rho = lag.restriction.rho(theta)
        self.regressors: Regressors | None = None
        if terms is not None:
            dummies = terms.process.dummies(lag, rho, errors.structure)
            self.regressors = Regressors(terms.process.filtered(lag, rho, terms.columns), dummies, terms.effects)
        precision = ErrorPrecision(errors, self.regressors)
        self.multiplier = lag.multiplier(theta)
        self._by_size = {
            8: (FlowOperator(lag, rho), precision),
            4: (FlowOperator(lag, rho, np.float32), precision.single()),
        }
        self.operator, self.precision = self._by_size[8]
        # The entries of A'RA for a cell with itself, and with its reverse.
        rows, columns = np.indices(errors.structure.shape, sparse=True)
        sig2, reciprocity = errors.params.sig2, errors.params.reciprocity
        self.own = self.operator.entries(reciprocity, (rows, columns), (rows, columns)) / sig2
        self.reverse: Array | None = None
        if reciprocity:
            self.reverse = self.operator.entries(reciprocity, (rows, columns), (columns, rows)) / sig2
            np.fill_diagonal(self.reverse, 0.0)

    def parts(self, fields: Array) -> tuple[FlowOperator, ErrorPrecision]:
        """A and T in the precision of a stack."""
        return self._by_size[fields.itemsize]

    @cached_property
    def soft_directions(self) -> tuple[Array, Array]:
        """Where Q is small or zero: the stack of eta's pair terms, and Z'QZ for the zones' dummies.

        The latter takes every row of W to have the mean sum, so that A Z = Z B. It only steers the solves.
        """
        assert self.terms is not None
        rho, weights = self.operator.rho, self.errors.structure.weights
        sides = []
        for side, w in enumerate(weights):
            other = weights[1 - side].row_sums.mean()
            sides.append((1 - rho[1 - side] * other) * sparse.eye_array(w.n) - (rho[side] + rho[2] * other) * w.sparse)
        through = sparse.block_diag(sides, "csr").T
        fields = Regressors(self.terms.process.spread(self.multiplier, self.terms.columns)).fields
        return fields, through @ (through @ self.precision.of_dummies()).T

    def regress(self, errors: Array) -> tuple[Array, Array, Array]:
        """For a matrix A v: beta, the zone effects, and what beta and the fixed effects explain of it."""
        assert self.regressors is not None
        (beta,), (effects,), structure = *self.precision.regress(errors[None]), self.errors.structure
        fixed = np.zeros_like(effects)
        fixed[structure.places(structure.fixed)] = effects[structure.places(structure.fixed)]
        return beta, effects, self.regressors.dot(beta, fixed)

    def spilling(self, errors: Array) -> Array:
        """For a matrix A v: the part of v that passes through the multiplier, and so moves with rho."""
        assert self.terms is not None
        return self.multiplier.solve(errors if self.terms.process.spills else errors - self.regress(errors)[2])

    def pull(self, errors: Array) -> Array:
        """A'T e."""
        operator, precision = self.parts(errors)
        return operator.apply(precision.apply(errors), transposed=True)

    def times(self, fields: Array) -> Array:
        return self.pull(self.parts(fields)[0].apply(fields))


class PairBlocks:
    """A symmetric matrix that links each cell only with itself (`own`) and with its reverse."""

    def __init__(self, own: Array, reverse: Array | None) -> None:
        self.own, self.reverse = own, reverse

    def __call__(self, fields: Array) -> Array:
        total = self.own * fields
        if self.reverse is not None:
            total += mirrored(self.reverse * fields)
        return total

    def _determinants(self) -> Array:
        return self.own * self.own.T - (0.0 if self.reverse is None else self.reverse**2)

    def inverse(self) -> PairBlocks:
        if self.reverse is None:
            return PairBlocks(1 / self.own, None)
        return PairBlocks(self.own.T / self._determinants(), -self.reverse / self._determinants())

    def root(self) -> PairBlocks:
        """A 2 by 2 block M has the square root (M + s I) / sqrt(tr M + 2 s), with s^2 its determinant."""
        if self.reverse is None:
            return PairBlocks(np.sqrt(self.own), None)
        shift = np.sqrt(self._determinants())
        size = np.sqrt(self.own + self.own.T + 2 * shift)
        return PairBlocks((self.own + shift) / size, self.reverse / size)

    def log_determinant(self) -> float:
        return float(np.log(self.own).sum() if self.reverse is None else np.log(self._determinants()).sum() / 2)

    def single(self) -> PairBlocks:
        return PairBlocks(
            self.own.astype(np.float32), None if self.reverse is None else self.reverse.astype(np.float32)
        )


class _Coarse:
    """C (C'PC)^-1 C', roughly, for the directions C that blocks cannot see: whole rows, columns and terms.

    Each fades by s = Q[i, i] / P[i, i] where a cell's own observation holds it, which then costs D s.
    """

    def __init__(self, prior: FlowPrior, weights: Array) -> None:
        (fields, of_dummies), fading = prior.soft_directions, prior.own / (prior.own + weights)
        flat = fields.reshape(len(fields), weights.size)
        # The tiny share of Q keeps directions that nothing determines from magnifying rounding.
        costs = weights * fading + 1e-7 * prior.own
        sums, totals = margins(costs * fields), margins(costs)
        cross = np.block([[of_dummies + np.diag(totals), sums.T], [sums, flat * costs.ravel() @ flat.T]])
        origins, destinations = slice(len(costs)), slice(len(costs), len(totals))
        cross[origins, destinations] += costs
        cross[destinations, origins] += costs.T
        cross[np.diag_indices_from(cross)] *= 1 + 1e-5  # the directions are not independent
        self._inverse = np.linalg.inv(cross)
        self._fading, self._fields, self._zones = fading.astype(np.float32), flat.astype(np.float32), len(totals)

    def __call__(self, residuals: Array) -> Array:
        faded = self._fading * residuals
        products = np.hstack([margins(faded), faded.reshape(len(faded), -1) @ self._fields.T])
        effects, slopes = np.split((products @ self._inverse).astype(np.float32), [self._zones], axis=1)
        total = spread(effects, residuals.shape[1])
        total += np.dot(slopes, self._fields).reshape(total.shape)
        total *= self._fading
        return total


class FlowPosterior:
    """P = Q + D. The preconditioner has P's 2 by 2 block for each flow and its reverse, and a coarse part.

    Q is zero along the terms and the fixed effects, where D alone holds the posterior. `dtype` is single precision
    unless a zone's flows weigh so little beside Q that its rounding would drown them.
    """

    def __init__(self, prior: FlowPrior, weights: Array) -> None:
        self.prior, self.weights, self._single = prior, weights, weights.astype(np.float32)
        self.blocks = PairBlocks(prior.own + weights, prior.reverse)
        self.inverse_blocks = self.blocks.inverse().single()
        self._coarse = None if prior.regressors is None else _Coarse(prior, weights)
        self.converged = True
        held = np.r_[weights.mean(axis=1), weights.mean(axis=0)]
        self.dtype = np.float32 if prior.own.max() < _SINGLE_UP_TO * held[held > 0].min(initial=np.inf) else np.float64

    def _precondition(self, residuals: Array) -> Array:
        total = self.inverse_blocks(residuals)
        if self._coarse is not None:
            total += self._coarse(residuals)
        return total

    def times(self, fields: Array) -> Array:
        total = self.prior.times(fields)
        total += (self._single if fields.dtype == np.float32 else self.weights) * fields
        return total

    def solve(self, targets: Array, tolerance: float, share: float = 0.0) -> Array:
        """P^-1 b for a stack. `tolerance` is about the error's squared length under P."""
        targets = targets.astype(self.dtype, copy=False)

        def work(batch: slice) -> Array:
            found = conjugate_gradients(self.times, self._precondition, targets[batch], tolerance, max(share, 1e-11))
            self.converged &= found.converged
            return found.solutions

        return np.concatenate(in_batches(work, len(targets), self.weights.size))
