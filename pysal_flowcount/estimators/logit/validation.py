"""Scoring a logit on held-out cells."""

from __future__ import annotations

import numpy as np

from ...algebra import Array
from .estimation import Setup, fit_filtered
from .solver import log_probabilities


def held_out_scores(setup: Setup, codes: Array, hidden: Array) -> tuple[Array, bool]:
    """Hits and summed log loss of the ordinary and the filtered logit, refitted without the hidden cells."""
    fit = fit_filtered(setup, np.where(hidden, -1, codes))
    design, truth, scores = setup.design[hidden], codes[hidden], []
    for columns, coefficients in (
        (design[:, : setup.covariates], fit.plain.coefficients),
        (design, fit.coefficients),
    ):
        logs = log_probabilities(columns, coefficients)
        scores.append([np.sum(logs.argmax(axis=0) == truth), -logs[truth, np.arange(len(truth))].sum()])
    return np.array(scores), fit.solution.converged
