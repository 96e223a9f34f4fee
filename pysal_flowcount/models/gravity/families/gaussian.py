"""Gaussian flows with independent errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ....algebra import Array
from ....algebra.fixed_effects import Projection
from ....algebra.pair_columns import PairColumns
from ....errors import InferenceWarning, InputError, warn
from ....estimators.gaussian import least_squares, likelihood
from ....estimators.gaussian.unobserved import UnobservedBlock
from ....inference.edges import report_convergence
from ....inference.likelihood import Likelihood
from ..impacts import FlowImpacts
from ..model import GravityModel
from .base import Family, Findings, FittedFamily

METHODS = {"ml": "maximum likelihood", "em": "maximum likelihood by EM", "plug-in": "plug-in"}


@dataclass(frozen=True)
class Gaussian(Family):
    method: str
    cov: str
    debias: bool

    @property
    def title(self) -> str:
        return "Gaussian"

    def matrices_needed(self, terms: int) -> int:
        return 9

    def fit(self, model: GravityModel) -> FittedGaussian:
        lag, effects, (columns, back) = model.lag, model.effects, model.centred_columns()
        if lag is None:
            fit = least_squares.estimate(model.y, columns, effects, self.cov, self.debias)
        else:
            needed = [w for w, used in ((lag.origin, effects.destination), (lag.destination, effects.origin)) if used]
            if self.debias and not all(w.keeps_constants for w in needed):
                raise InputError("debias needs row-standardised weights without islands. Use weights.default(zones).")
            fit = likelihood.estimate(model.y, columns, lag, effects, self.method, self.debias)
        notes = report_convergence(fit.converged, model.margin(fit.params))
        if fit.bias > 0.5:
            message = (
                f"With fixed effects, maximum likelihood biases the spatial parameters, here by about {fit.bias:.1f} "
                "standard errors. Pass debias=True to remove that."
            )
            notes.append(warn(message, InferenceWarning))
        if fit.logll is None:
            notes.append(
                "Plug-in treats imputed flows as data, so sig2 and the standard errors are too small. "
                'Prefer method="ml".'
            )
        method = METHODS[self.method]
        if self.debias:
            method += " of the flows less their fixed effects"
        findings = Findings(
            params=back @ fit.params,
            covariance=back @ fit.covariance @ back.T,
            converged=fit.converged,
            logll=fit.logll,
            others=1 if self.debias else 1 + model.effect_count,
            sig2=fit.sig2,
            facts={"Method": method, "Standard errors": self.cov, "Error variance": f"{fit.sig2:.6g}"},
            notes=notes,
        )
        return FittedGaussian(model, findings, self, fit)


@dataclass(frozen=True, eq=False)
class FittedGaussian(FittedFamily):
    family: Gaussian
    fit: likelihood.GaussianFit

    @cached_property
    def _structural(self) -> tuple[Array, Array]:
        """The fitted values, given the neighbouring flows, and the fixed effects."""
        model, columns = self.model, self.model.columns()
        y = model.y.copy()
        y[np.isnan(y)] = self.fit.filled
        fitted = columns.dot(self.findings.params[: columns.size])
        if model.lag is not None:
            fitted += model.lag.combine(model.restriction.rho(self.theta), y)
        if not model.effects:
            return fitted, np.zeros(0)
        levels = Projection(columns.take([]), np.ones_like(y), model.effects).regress(y - fitted)[1]
        return fitted + model.effects.field(levels, y.shape), levels

    @property
    def fitted(self) -> Array:
        return self._structural[0]

    @cached_property
    def imputed(self) -> tuple[Array, Array]:
        model = self.model
        rows, columns = np.nonzero(np.isnan(model.y))
        shares = np.ones(len(rows))
        if model.lag is not None and len(rows):
            block = UnobservedBlock(model.lag, (rows, columns))
            shares = block.inverse_diagonal(np.r_[1.0, -model.restriction.rho(self.theta)])
        return self.fit.filled, self.fit.sig2 * shares

    def expect(self, columns: PairColumns, params: Array, offset: Array | float, keep_margins: bool) -> Array:
        model, pushed = self.model, columns.dot(params[: columns.size])
        if model.effects:
            pushed += model.effects.field(self._structural[1], model.y.shape)
        return pushed if model.lag is None else model.lag.multiplier(params[columns.size :]).solve(pushed)

    def impacts(self, scale: str, keep_margins: bool) -> FlowImpacts:
        return FlowImpacts(self.model, None, scale, additive=False, keep_margins=False)

    def scaled_residuals(self) -> Array:
        return self.model.y - self.fitted

    def likelihood(self, shared: Likelihood) -> Likelihood:
        method = self.family.method
        return replace(
            shared,
            label=shared.label if method == "ml" else f"{shared.label} {method}",
            kind=f"debiased {self.model.constraint}" if self.family.debias else "density",
        )
