"""How strong the instruments are, and whether they agree.

References
----------
Sargan (1958), The estimation of economic relationships using instrumental variables, Econometrica 26.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ..residuals.statistics import Row, chi_squared
from .system import System, least_squares
from .three_stage import each_equation


def strength(system: System, equation: int) -> Row:
    """The F test of the instruments that an equation leaves out, in the regression of its lag."""
    projected, lag = system.z_projected[equation], system.z[equation][:, -1]
    count = len(projected)
    left_out, spare = count - projected.shape[1] + 1, system.n - count
    if left_out < 1 or spare < 1:
        return {}
    explained = projected[:, -1] - projected[:, :-1] @ least_squares(projected[:, :-1], projected[:, -1])
    unexplained = np.square(lag - system.instruments @ projected[:, -1]).sum()
    statistic = (explained @ explained / left_out) / (unexplained / spare)
    return {"statistic": statistic, "df": left_out, "p_value": special.fdtrc(left_out, spare, statistic)}


def sargan(system: System, equation: int) -> Row:
    """Sargan's test, on two-stage residuals, for which its distribution is known."""
    errors = system.errors(each_equation(system))[equation]
    explained = np.square(system.instruments.T @ errors).sum()
    return chi_squared(system.n * explained / (errors @ errors), system.instruments.shape[1] - system.sizes[equation])
