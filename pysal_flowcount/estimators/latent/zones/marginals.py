"""Each zone's mean given all the counts: what the other zones say of it, times its own count's likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special
from scipy.integrate import cumulative_simpson

from ...._threads import in_batches
from ....algebra import Array
from ..observations import Cavity, Exact, Observations, tilt

# In standard deviations. A zero count leaves a long lower tail.
_GRID = np.linspace(-9, 7, 321)


@dataclass(frozen=True, eq=False)
class Marginals:
    """The parameters' uncertainty adds `further` / precision^2 to the variance of a zone's cavity."""

    observations: Observations
    cavity: Cavity
    alpha: float
    further: Array

    @cached_property
    def _outside(self) -> tuple[Array, Array]:
        """The mean and variance of each zone's log mean, without its own count."""
        centre, precision, pull = self.cavity
        return centre + self.observations.shift - pull / precision, 1 / precision

    @cached_property
    def mean(self) -> Array:
        """E[mu | all counts], at the estimated parameters."""
        (centre, variance), seen = self._outside, self.observations.seen
        (mean,) = self.observations.each_tilted(self.cavity, self.alpha, lambda _, law: [law.mean(np.exp(law.nodes))])
        mean[~seen] = np.exp(centre[~seen] + variance[~seen] / 2)
        return mean

    def left_out(self) -> tuple[Array, Array]:
        """The mean of each count without its own observation, and the alpha that gives its variance."""
        centre, variance = self._outside
        return np.exp(centre + variance / 2), (1 + self.alpha) * np.exp(variance) - 1

    def tails(self, log_level: Array, shares: Array) -> tuple[Array, Array]:
        """P(log mu > `log_level`), and log mu's quantiles at the `shares`, in rows. Both allow for the parameters."""
        centre, variance = self._outside
        variance = variance + self.further * variance**2
        above = special.ndtr((centre - log_level) / np.sqrt(variance))
        quantiles = centre + np.sqrt(variance) * special.ndtri(shares)[:, None]
        seen = np.flatnonzero(self.observations.seen)

        def work(batch: slice) -> None:
            zones = seen[batch]
            law = Exact(self.observations.y[zones], self.alpha)
            tilted = tilt(law, Cavity(centre[zones], 1 / variance[zones], np.zeros(len(zones))))
            middle = tilted.mean(tilted.nodes)
            spread = np.sqrt(tilted.mean((tilted.nodes - middle) ** 2))
            nodes = middle + spread * _GRID[:, None]
            logs = law.log_density(nodes) - (nodes - centre[zones]) ** 2 / (2 * variance[zones])
            below = cumulative_simpson(np.exp(logs - logs.max(axis=0)), axis=0, initial=0)
            for zone, curve, places in zip(zones, (below / below[-1]).T, nodes.T, strict=True):
                above[zone] = 1 - np.clip(np.interp(log_level[zone], places, curve), 0, 1)
                quantiles[:, zone] = np.interp(shares, curve, places)

        in_batches(work, len(seen), len(_GRID))
        return above, quantiles
