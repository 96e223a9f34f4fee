"""Tests on the residuals of a logit, and which of them it fails."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from ...algebra import Sparse
from ...errors import InputError, quietly
from ...estimators.logit.estimation import FilteredFit
from ...estimators.logit.solver import log_probabilities
from ...estimators.residuals.moran import Links, Moran
from ...estimators.residuals.statistics import Row
from ...inference import checks
from ...inputs.geometry.neighbours import default_links


def moran_tests(fit: FilteredFit, classes: pd.Index, links: Sparse) -> dict[Hashable, Row]:
    chances, weights = np.exp(log_probabilities(fit.setup.design, fit.coefficients)), Links(links)
    residuals = np.where(fit.codes >= 0, (fit.codes == np.arange(len(classes))[:, None]) - chances, np.nan)
    return {(label, "moran"): Moran(errors).test(weights) for label, errors in zip(classes, residuals, strict=True)}


def failures(fit: FilteredFit, classes: pd.Index, frame: pd.DataFrame) -> list[checks.Failure]:
    """A filter takes the smooth patterns out of the residuals, so only those that are still alike count against it."""
    links = fit.setup.links
    with suppress(InputError), quietly():
        links = default_links(frame, cells=True)[0] if links is None else links
    if links is None:
        return []
    rows = {name: row for name, row in moran_tests(fit, classes, links).items() if row.get("z", 0) > 0}
    cure = "Use the eigenvector filter: leave max_vectors at its default."
    if len(fit.columns) > fit.setup.covariates:
        cure = "Try a lower threshold and a higher max_vectors, or measure the harm with placebo()."
    return checks.autocorrelation(rows, int(np.sum(fit.codes >= 0)), cure, level=5 * checks.LEVEL / len(classes))
