"""Finding terms that can push the mean of some zero counts to nothing at no cost elsewhere."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ...algebra import gram
from ...algebra.fixed_effects import Projection
from .problem import CountProblem


def separating_terms(problem: CountProblem) -> list[str]:
    """The terms of a combination that is zero on all positive counts and one-sided on the zeros."""
    counts, effects, columns = problem.scoring.counts, problem.scoring.effects, problem.columns
    zeros = counts.mask & (counts.y == 0)
    if not zeros.any():
        return []
    positive = Projection(columns, (counts.y > 0) * 1.0, effects)
    kept = positive.independent()
    directions, values = [], []
    for column in (j for j in range(columns.size) if j not in kept):
        direction = np.zeros(columns.size)
        direction[column] = 1.0
        direction[kept] = -gram.solve(positive.gram[np.ix_(kept, kept)], positive.gram[kept, column])
        field = (columns.dot(direction) - effects.field(positive.loadings @ direction, zeros.shape))[zeros]
        size = np.abs(field).max() or 1.0
        directions.append(direction / size)
        values.append(field / size)
    if not directions:
        return []
    rows = np.unique(np.column_stack(values).round(6), axis=0)
    answer = linprog(rows.sum(axis=0), A_ub=rows, b_ub=np.zeros(len(rows)), bounds=(-1, 1))
    if not answer.success or answer.fun > -1e-3:
        return []
    shares = np.abs(answer.x @ np.array(directions)) * np.sqrt(np.diag(columns.gram()))
    return [name for name, share in zip(problem.names, shares, strict=True) if share > 1e-4 * shares.max()]
