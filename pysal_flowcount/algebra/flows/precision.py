"""The inverse of the errors' covariance, with the regressors and any fixed effects projected out.

References
----------
Harville (1977), Maximum likelihood approaches to variance component estimation, JASA 72.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from .. import Array
from ..design.pair_columns import Outer, PairColumns
from ..solvers import gram
from .covariance import FlowErrors, untied
from .dummies import Dummies
from .operator import mirrored


class Regressors:
    """X as [Z, F] @ `loadings`: zone terms are made of the dummies Z, and the rest are the stack F.

    `fixed` are the columns of Z that are fixed effects.
    """

    def __init__(self, columns: PairColumns, dummies: Dummies | None = None, fixed: Array | None = None) -> None:
        self.dummies = dummies or Dummies(columns.shape)
        self.fixed = np.zeros(0, dtype=int) if fixed is None else fixed
        self.size, shape, zones = columns.size, columns.shape, sum(columns.shape)
        loadings, fields = np.zeros((zones + self.size, self.size)), list[Array]()
        for at, part in enumerate(columns.parts):
            if isinstance(part, Outer) and np.ptp(part.right) == 0:
                loadings[: shape[0], at] = part.left * part.right[0]
            elif isinstance(part, Outer) and np.ptp(part.left) == 0:
                loadings[shape[0] : zones, at] = part.right * part.left[0]
            else:
                field = part.dense()
                size = np.abs(field).max()  # so that single precision holds any units
                loadings[zones + len(fields), at] = size
                fields.append(field / size)
        self.loadings, self.fields = loadings[: zones + len(fields)], np.reshape(fields, (len(fields), *shape))

    def dot(self, beta: Array, effects: Array) -> Array:
        """X beta + Z u."""
        mix = self.loadings @ beta
        zones = len(effects)
        return self.dummies.spread(mix[:zones] + effects) + np.tensordot(mix[zones:], self.fields, 1)

    def tdot(self, field: Array) -> Array:
        """X'v."""
        return np.r_[self.dummies.margins(field), np.tensordot(self.fields, field, 2)] @ self.loadings


class ErrorPrecision:
    """T = R - R U H U'R, where R = (I + r K)^-1 / sig2 and U = [Z, X] (Woodbury's identity).

    H = (U'RU + the prior precision)^-1 is the covariance of the effects and of beta given all the errors e,
    and H U'R e is their mean. The prior is G for random effects, and flat for beta and fixed effects.
    With `regressors` None nothing is flat, and T is V^-1.
    """

    def __init__(self, errors: FlowErrors, regressors: Regressors | None) -> None:
        structure, params = errors.structure, errors.params
        regressors = regressors or Regressors(PairColumns([], structure.shape))
        self._reciprocity, self._dummies, self._zones = params.reciprocity, regressors.dummies, sum(structure.shape)
        self._scale = float(1 / (params.sig2 * (1 - params.reciprocity**2)))
        size = (len(regressors.fields), structure.shape[0] * structure.shape[1])
        weighted = untied(regressors.fields, params.reciprocity) / params.sig2
        self._fields, self._weighted = regressors.fields.reshape(size), weighted.reshape(size)

        sums = self._dummies.margins(weighted)
        dummies = self._dummies.gram(params.reciprocity) / params.sig2
        cross = np.block([[dummies, sums.T], [sums, self._fields @ self._weighted.T]])
        # The random effects are absorbed first, then the flat terms.
        random = structure.places(structure.random)
        prior = errors.zone_covariance[np.ix_(random, random)]
        system = lu_factor(np.eye(len(random)) + prior @ cross[np.ix_(random, random)], check_finite=False)
        self.zone_log_determinant = float(np.log(np.abs(np.diag(system[0]))).sum())
        self._mixing = np.zeros_like(cross)
        self._mixing[np.ix_(random, random)] = lu_solve(system, prior, check_finite=False)
        partialled = np.hstack([regressors.loadings, np.eye(len(cross))[:, regressors.fixed]])
        shocks = lu_solve(system, cross[random] @ partialled, trans=1, check_finite=False)
        effects = prior @ shocks
        partialled[random] -= effects
        # As a sum of two squares. The usual difference loses every digit where the effects all but replace a term.
        covariance = gram.invert(partialled.T @ cross @ partialled + shocks.T @ effects)
        self._to_beta = covariance[: regressors.size] @ partialled.T
        self._mixing += partialled @ covariance @ partialled.T
        self._mixing = (self._mixing + self._mixing.T) / 2
        self._loadings, self._with_dummies = regressors.loadings, cross[: self._zones]
        self.beta_covariance = covariance[: regressors.size, : regressors.size]

    def of_dummies(self) -> Array:
        """Z'TZ."""
        return self._with_dummies[:, : self._zones] - self._with_dummies @ self._mixing @ self._with_dummies.T

    def single(self) -> ErrorPrecision:
        """A copy for stacks in single precision."""
        other = copy.copy(self)
        other._fields, other._weighted = self._fields.astype(np.float32), self._weighted.astype(np.float32)
        return other

    def of_pairs(self, fields: Array) -> Array:
        """R v."""
        total = self._scale * fields
        if self._reciprocity:
            total -= self._reciprocity * mirrored(total)
        return total

    def _products(self, weighted: Array) -> Array:
        return np.hstack([self._dummies.margins(weighted), weighted.reshape(len(weighted), -1) @ self._fields.T])

    def _weighted_fit(self, coefficients: Array) -> Array:
        """R [Z, F] c for each row c."""
        effects, slopes = np.split(coefficients.astype(self._fields.dtype), [self._zones], axis=1)
        total = self._dummies.spread(self._scale * effects, self._reciprocity)
        total += np.dot(slopes, self._weighted).reshape(total.shape)
        return total

    def apply(self, fields: Array) -> Array:
        """T e for each matrix e of a stack."""
        weighted = self.of_pairs(fields)
        weighted -= self._weighted_fit(self._products(weighted) @ self._mixing)
        return weighted

    def regress(self, fields: Array) -> tuple[Array, Array]:
        """For each matrix of a stack, a row of beta and a row of zone effects, by generalised least squares."""
        products = self._products(self.of_pairs(fields))
        beta = products @ self._to_beta.T
        return beta, (products @ self._mixing - beta @ self._loadings.T)[:, : self._zones]

    def beta_weights(self) -> Array:
        """The stack whose inner products with e are its beta."""
        return self._weighted_fit(self._to_beta)
