"""What `gravity` and its result ask of a family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import pandas as pd

from ....algebra import Array
from ....algebra.pair_columns import PairColumns
from ....algebra.statistics import Row
from ....inference.likelihood import Likelihood
from ..impacts import FlowImpacts
from ..model import GravityModel


@dataclass(frozen=True, eq=False)
class Findings:
    """A fit as its summary reports it. `others` counts what was estimated besides `params`."""

    params: Array
    covariance: Array
    converged: bool
    logll: float | None
    others: int
    sig2: float | None = None
    alpha: float | None = None
    unit: float | None = None
    error_params: pd.DataFrame | None = None
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class Family(ABC):
    """The checked options of one family."""

    correlated: ClassVar[bool] = False

    @property
    @abstractmethod
    def title(self) -> str: ...

    @abstractmethod
    def matrices_needed(self, terms: int) -> int:
        """Roughly how many flow matrices a fit holds at its peak."""

    @abstractmethod
    def fit(self, model: GravityModel) -> FittedFamily: ...


@dataclass(frozen=True, eq=False)
class FittedFamily(ABC):
    """Matrices have origins in rows. `intra_shift` is added to the log of every flow within a zone."""

    model: GravityModel
    findings: Findings
    intra_shift: float = field(default=0.0, kw_only=True)
    # Whether observed and fitted values are plotted on a logarithmic scale.
    log_axes: ClassVar[bool] = False

    @property
    def theta(self) -> Array:
        return self.findings.params[len(self.model.design.columns) :]

    @property
    def _intra_shifts(self) -> Array | float:
        return self.intra_shift * np.eye(len(self.model.y)) if self.intra_shift else 0.0

    @abstractmethod
    def intra_shift_for(self, total: float) -> float:
        """The shift at which the imputed flows within zones add up to a total."""

    @property
    @abstractmethod
    def fitted(self) -> Array: ...

    @property
    @abstractmethod
    def imputed(self) -> tuple[Array, Array]:
        """The mean and variance of each unobserved flow, origin by origin."""

    @abstractmethod
    def expect(
        self, columns: PairColumns, params: Array, offset: Array | float, keep_margins: bool, conditional: bool = True
    ) -> Array:
        """The expected response for this design and these parameters; `conditional` on any estimated errors."""

    @abstractmethod
    def impacts(self, scale: str, keep_margins: bool) -> FlowImpacts: ...

    @abstractmethod
    def scaled_residuals(self) -> Array:
        """Residuals that have one variance if the model holds; NaN where unobserved."""

    @abstractmethod
    def likelihood(self, shared: Likelihood) -> Likelihood:
        """The description for `compare`, given the part that all families share."""

    def white_residuals(self) -> Array:
        """Residuals that are also uncorrelated if the model holds."""
        return self.scaled_residuals()

    def imputed_intervals(self) -> dict[str, Array]:
        """Further columns of `imputed`."""
        return {}

    def other_means(self) -> Iterator[Array]:
        """Draws of the fitted means, where the parameters alone do not settle them."""
        return iter(())

    def own_tests(self) -> dict[str, Row]:
        """Rows of `diagnostics()` besides the Moran tests."""
        return {}

    def zone_columns(self) -> dict[str, Array]:
        """Further columns of `to_frame()`."""
        return {}
