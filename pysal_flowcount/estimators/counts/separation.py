"""Finding terms that can push the mean of some zero counts to nothing at no cost elsewhere.

References
----------
Santos Silva and Tenreyro (2010), On the existence of the maximum likelihood estimates in Poisson regression,
    Economics Letters 107.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from ...algebra import Array
from ...algebra.design.fixed_effects import Projection, connected_groups
from ...algebra.solvers import gram
from .problem import CountProblem


def _loose_groups(problem: CountProblem, zeros: Array) -> Array:
    """For each zero, the groups of its origin and its destination, if positive flows link the zones in several.

    With both sets of effects, a group's origins can rise and its destinations fall without touching a positive flow.
    """
    effects = problem.scoring.effects
    if effects.origin and effects.destination:
        groups, (rows, columns) = connected_groups(problem.scoring.counts.y > 0), np.nonzero(zeros)
        ends = np.column_stack([groups[rows], groups[len(zeros) + columns]])
        if np.ptp(ends):
            return ends
    return np.zeros((np.count_nonzero(zeros), 0), dtype=int)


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
    groups, count = _loose_groups(problem, zeros), len(directions)
    if not (count or groups.size):
        return []
    distinct = np.unique(np.column_stack([*values, groups]).round(6), axis=0)
    rows = sparse.csr_array(distinct[:, :count])
    if groups.size:
        unit, (origins, destinations) = sparse.eye_array(groups.max() + 1, format="csr"), distinct[:, count:].T
        rows = sparse.hstack([rows, unit[origins.astype(int)] - unit[destinations.astype(int)]])
    answer = linprog(rows.sum(axis=0), A_ub=rows, b_ub=np.zeros(len(distinct)), bounds=(-1, 1))
    if not answer.success or answer.fun > -1e-3:
        return []
    shares = np.abs(answer.x[:count] @ np.reshape(directions, (count, columns.size))) * np.sqrt(np.diag(columns.gram()))
    return [name for name, share in zip(problem.names, shares, strict=True) if share > 1e-4 * shares.max()] or [
        "the fixed effects"
    ]
