"""Refusing a design whose coefficients the data cannot tell apart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from ...algebra import Array
from ...algebra.design.columns import Columns, uncentring
from ...algebra.design.fixed_effects import FixedEffects, Projection
from ...algebra.solvers import gram
from ...errors import InputError, some
from .parsing import INTERCEPT

Design = TypeVar("Design", bound=Columns)


def centred(columns: Design, names: Sequence[str], extra: int = 0) -> tuple[Design, Array]:
    """The design about its means, for accuracy, and the matrix that restores its parameters and `extra` more."""
    if INTERCEPT not in names:
        return columns, np.eye(columns.size + extra)
    intercept = list(names).index(INTERCEPT)
    shifted, means = columns.centred(intercept)
    return shifted, uncentring(means, intercept, columns.size + extra)


def centred_beside(further: Design, names: Sequence[str]) -> Design:
    """Further columns about their means, if the design with these `names` has an intercept to take those up."""
    return further.centred(None)[0] if INTERCEPT in names else further


def identified(columns: Columns, names: Sequence[str], observed: Array, effects: FixedEffects) -> list[int]:
    """The places of the terms that the observed rows tell apart from the earlier ones and from the fixed effects."""
    return Projection(centred(columns, names)[0], observed * 1.0, effects).independent()


def check_enough_rows(rows: int, parameters: int, unit: str) -> None:
    if rows <= parameters:
        raise InputError(
            f"There are {rows:,} observed {unit} for {parameters:,} parameters: too few rows. "
            f"Use fewer terms, or more {unit}."
        )


def check_varies(name: str, values: Array) -> None:
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(
            f"The response {name} is constant (always {np.nanmax(values):g}), so there is nothing to explain. "
            "Check that it is the right column."
        )


def check_independent(projection: Projection, names: Sequence[str]) -> None:
    """Name the first term that the others explain in full."""
    kept = projection.independent()
    for column, name in enumerate(names):
        if column in kept:
            continue
        partners = [names[j] for j in gram.explained_by(projection.gram, kept, column)]
        if projection.sizes[column] == 0 or partners in ([], [INTERCEPT]):
            raise InputError(
                f"The term {name!r} is constant over the observed rows, so it is collinear with the intercept "
                "or has no effect. Remove it."
            )
        hint = " For powers of a variable far from zero, write poly(x, 3) or centre it first." if "**" in name else ""
        raise InputError(f"The term {name!r} is collinear with {some(partners, limit=8)}. Remove one of them.{hint}")
