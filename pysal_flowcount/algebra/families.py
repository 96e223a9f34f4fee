"""Poisson and negative binomial likelihoods, accurate for tiny dispersion and for huge counts."""

from __future__ import annotations

import numpy as np
from scipy import special

from . import Array

_SERIES_FROM = 30.0
_LEAST_ALPHA, _MOST_ALPHA = 1e-12, 1e6
_LARGEST_LOG_MEAN = 200.0


def _stirling_remainders(x: Array) -> tuple[Array, Array, Array]:
    """What log-gamma, digamma and trigamma exceed their leading terms by."""
    u = 1 / x
    u2 = u * u
    value = u * (1 / 12 - u2 * (1 / 360 - u2 * (1 / 1260 - u2 / 1680)))
    first = -u / 2 - u2 * (1 / 12 - u2 * (1 / 120 - u2 * (1 / 252 - u2 / 240)))
    second = u2 / 2 + u2 * u * (1 / 6 - u2 * (1 / 30 - u2 * (1 / 42 - u2 / 30)))
    small = x < _SERIES_FROM
    s = x[small]
    value[small] = special.gammaln(s) - (s - 0.5) * np.log(s) + s - 0.5 * np.log(2 * np.pi)
    first[small] = special.digamma(s) - np.log(s)
    second[small] = special.polygamma(1, s) - 1 / s
    return value, first, second


class Counts:
    """Observed counts. Unobserved ones are NaN, and add nothing to any sum here."""

    def __init__(self, y: Array) -> None:
        self.mask = ~np.isnan(y)
        self.y = np.where(self.mask, y, 0.0)
        self.size = int(self.mask.sum())
        positive = self.y > 0
        self._log_y = np.log(self.y, out=np.zeros_like(self.y), where=positive)
        # Special functions are needed only once for each distinct count.
        self._values, self._repeats = np.unique(self.y[positive], return_counts=True)
        peaks = -0.5 * np.log(2 * np.pi * self._values) - _stirling_remainders(self._values)[0]
        self._saturated = float(self._repeats @ peaks)
        self.rounding = 1e-14 * (self.y.sum() + self.size)

    def mean(self, eta: Array) -> Array:
        """exp(eta), and zero where unobserved."""
        return np.exp(np.minimum(eta, _LARGEST_LOG_MEAN)) * self.mask

    def _remainders(self, nu: float) -> list[float]:
        parts = _stirling_remainders(np.r_[nu, self._values + nu])
        return [float(self._repeats @ (part[1:] - part[0])) for part in parts]

    def _log_ratio(self, mu: Array, alpha: float) -> tuple[Array, Array]:
        """t and log(1 + t), where 1 + t = (1 + alpha y) / (1 + alpha mu)."""
        t = (self.y - mu) / (1 / alpha + mu)
        return t, np.log1p(np.maximum(t, -1 + 1e-16))

    def log_likelihood(self, eta: Array, mu: Array, alpha: float) -> float:
        shared = self._saturated + np.vdot(self.y, eta - self._log_y)
        if alpha == 0:
            return float(shared + (self.y - mu).sum())
        peaks = self._remainders(1 / alpha)[0] - 0.5 * self._repeats @ np.log1p(alpha * self._values)
        t, ratio = self._log_ratio(mu, alpha)
        if (far := t < -0.999).any():  # the quotient has lost its digits
            ratio[far] = np.log1p(alpha * self.y[far]) - np.log1p(alpha * mu[far])
        return float(shared + peaks + np.vdot(self.y + 1 / alpha, ratio))

    def derivatives(self, mu: Array, alpha: float) -> tuple[Array, Array]:
        """The score in eta = log(mu), and minus its derivative."""
        if alpha == 0:
            return self.y - mu, mu
        damping = 1 / (1 + alpha * mu)
        return (self.y - mu) * damping, mu * (1 + alpha * self.y) * damping**2

    def alpha_derivatives(self, mu: Array, alpha: float) -> tuple[float, float]:
        """The score in log(alpha), and minus its derivative."""
        nu = 1 / alpha
        t, ratio = self._log_ratio(mu, alpha)
        _, first, second = self._remainders(nu)
        slope = (ratio - t).sum() + first
        bend = np.vdot(t, t / (nu + self.y)) + second
        return -nu * slope, -(nu * slope + nu**2 * bend)

    def alpha_cross(self, mu: Array, alpha: float) -> Array:
        """Minus the second derivative in eta and log(alpha)."""
        return alpha * mu * (self.y - mu) / (1 + alpha * mu) ** 2

    def best_alpha(self, eta: Array, mu: Array, start: float) -> tuple[float, float]:
        """The dispersion that fits these means best, zero if none beats Poisson, and its log-likelihood."""
        alpha = start
        if start == 0:
            moment = (np.square(self.y - mu) - self.y).sum() / np.vdot(mu, mu)
            # A few huge counts can hide dispersion from the moment, so look further out as well.
            trials = [1e-4, 1e-2, 0.3, moment] if moment > _LEAST_ALPHA else [1e-4, 1e-2, 0.3]
            alpha = max(trials, key=lambda trial: self.log_likelihood(eta, mu, trial))
        for _ in range(60):
            score, information = self.alpha_derivatives(mu, alpha)
            step = float(np.clip(score / information, -2, 2) if information > 0 else 2 * np.sign(score))
            alpha = min(alpha * np.exp(step), _MOST_ALPHA)
            if abs(step) < 1e-3 or (step < 0 and alpha * mu.max() < 1e-7) or alpha < _LEAST_ALPHA:
                break
        dispersed, poisson = self.log_likelihood(eta, mu, alpha), self.log_likelihood(eta, mu, 0.0)
        return (float(alpha), dispersed) if dispersed > poisson + self.rounding else (0.0, poisson)
