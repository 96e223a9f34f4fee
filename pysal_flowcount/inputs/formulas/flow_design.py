"""A flow formula evaluated at the level where each factor varies, then multiplied out.

formulaic encodes each factor on the zones or on the pairs, and decides from a two-row stand-in
which dummies a term needs. The names and columns are those that it would give on the long table,
except that a transform such as scale(o_x) learns its constants from the zones.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from ...algebra import Array
from ...algebra.design.pair_columns import Diagonal, Full, Outer, PairColumn, PairColumns, multiply
from ...algebra.weight_matrix import WeightMatrix
from ...errors import InputError, some
from ..flows.pairs import require_room
from ..frames import Values
from . import changes, evaluation, parsing
from .evaluation import Spec
from .flow_variables import FlowVariables

# What formulaic learnt of each factor, in full and beside an intercept.
Specs: TypeAlias = dict[tuple[str, bool], Spec]
_PREFIX = re.compile(r"(?<![\w.])[od]_")


class Piece(NamedTuple):
    """One encoded column of one factor. `side` is 0 or 1 if it varies only by origin or by destination."""

    name: str
    values: PairColumn
    side: int | None
    sources: tuple[str, ...]
    # A flat mask of the pairs that need no value and have none. Their values are stand-ins.
    undefined: Array | None = None

    @property
    def zone_name(self) -> str:
        """The name without its o_ or d_ prefixes."""
        factor, bracket, level = self.name.partition("[")
        return _PREFIX.sub("", factor) + bracket + level

    @property
    def is_dummy(self) -> bool:
        """Whether it is a code of a category, and not a column of a spline or a polynomial."""
        values = self.values
        parts = (values.left, values.right) if isinstance(values, Outer) else (values.values,)
        return all(np.isin(part, (0, 1)).all() for part in parts)

    @property
    def marks_intra(self) -> bool:
        """Whether it has one value within zones and another between them, as `intra` or a dummy for borders has."""
        if not isinstance(self.values, Full):
            return isinstance(self.values, Diagonal)
        table = self.values.values
        if np.ptp(np.diagonal(table)) or np.ptp(table[0, 1:]):
            return False
        return bool(np.count_nonzero(table != table[0, 1]) == len(table))


class Column(NamedTuple):
    """A product of pieces, lagged on one side if it is a Durbin term."""

    name: str
    pieces: tuple[Piece, ...]
    scale: float
    lagged_side: int | None = None

    def product(self, shape: tuple[int, int], without: Piece | None = None) -> PairColumn:
        parts = [piece.values for piece in self.pieces if piece is not without]
        if self.scale != 1 or not parts:
            parts.append(Outer(np.full(shape[0], float(self.scale)), np.ones(shape[1])))
        return reduce(multiply, parts)

    def regressor(
        self, shape: tuple[int, int], weights: Sequence[WeightMatrix] | None, without: Piece | None = None
    ) -> PairColumn:
        """The `product`, lagged if it is a Durbin term."""
        part = self.product(shape, without)
        if self.lagged_side is None:
            return part
        assert isinstance(part, Outer) and weights is not None
        side = ("left", "right")[self.lagged_side]
        return replace(part, **{side: weights[self.lagged_side].sparse @ getattr(part, side)})

    @property
    def is_zone_term(self) -> bool:
        """Whether it varies only by origin or only by destination, and so has a spatial lag."""
        return len({piece.side for piece in self.pieces}) == 1 and self.pieces[0].side is not None


@dataclass(frozen=True, eq=False)
class FlowDesign:
    """The regressors of a gravity model, and the means to rebuild them for changed data."""

    columns: list[Column]
    shape: tuple[int, int]
    terms: list[Term]
    specs: Specs

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def undefined(self) -> Array | None:
        """A mask of the pairs for which some term has no value, if there are any."""
        masks = [piece.undefined for column in self.columns for piece in column.pieces if piece.undefined is not None]
        return np.any(masks, axis=0).reshape(self.shape) if masks else None

    def matrix(self, weights: Sequence[WeightMatrix] | None) -> PairColumns:
        return PairColumns([column.regressor(self.shape, weights) for column in self.columns], self.shape)

    def without(self, names: Sequence[str]) -> FlowDesign:
        return replace(self, columns=[column for column in self.columns if column.name not in names])

    def with_durbin(self, durbin: Literal[True] | str | Sequence[str]) -> FlowDesign:
        """Add the lags of all zone terms (True), or of those named by term or by variable."""
        labels: dict[str, list[Column]] = {}
        for column in self.columns:
            if column.is_zone_term:
                aliases = [
                    column.name,
                    column.name.split("[")[0],
                    *(s for p in column.pieces for s in p.sources),
                ]
                for alias in dict.fromkeys(aliases + [_PREFIX.sub("", alias) for alias in aliases]):
                    labels.setdefault(alias, []).append(column)
        if not labels:
            raise InputError(
                "durbin needs a zone variable in the formula, such as o_x or d_x. Add one, or leave it out."
            )
        chosen = {column.name for name in parsing.durbin_names(durbin, labels, "zone term") for column in labels[name]}
        lags = [_lagged(column) for column in self.columns if column.name in chosen]
        return replace(self, columns=self.columns + lags)

    def omitted_lags(self) -> FlowDesign:
        """The lags of zone terms that are not among the columns."""
        lags = [_lagged(column) for column in self.columns if column.is_zone_term and column.lagged_side is None]
        return replace(self, columns=[column for column in lags if column.name not in self.names])

    def rebuilt(self, variables: FlowVariables) -> FlowDesign:
        """The same columns for changed data."""
        fresh = {column.name: column for column in build_design(self.terms, variables, dict(self.specs)).columns}
        columns = [
            fresh[column.name] if column.lagged_side is None else _lagged(fresh[column.name.removeprefix("W_")])
            for column in self.columns
        ]
        return replace(self, columns=columns, shape=variables.pairs.shape)

    @property
    def sources(self) -> list[str]:
        """The variables that its columns read."""
        return list(dict.fromkeys(name for column in self.columns for piece in column.pieces for name in piece.sources))

    def warn_if_undone(self, before: FlowVariables, after: FlowVariables, changed: Collection[str]) -> None:
        for (_, reduced), spec in self.specs.items():
            if not reduced and set(spec.computed_from) & set(changed):
                changes.warn_if_undone(spec, *(each.together(list(spec.kinds))[1] for each in (before, after)))


def _lagged(column: Column) -> Column:
    return column._replace(name=f"W_{column.name}", lagged_side=column.pieces[0].side)


def where_defined(spec: Spec, values: dict[str, Values], optional: Array) -> tuple[Array, Spec, Array | None]:
    """A factor's columns by pair, with their means standing in where an `optional` pair has no finite value."""
    undefined = evaluation.empty_rows(values, len(optional))
    if undefined.any():
        known, spec = evaluation.evaluate(
            spec, {name: each[~undefined] for name, each in values.items()}, int(np.sum(~undefined))
        )
        matrix = np.zeros((len(optional), known.shape[1]))
        matrix[~undefined] = known
    else:
        matrix, spec = evaluation.evaluate(spec, values, len(optional))
    undefined |= optional & ~np.isfinite(matrix).all(axis=1)
    if not undefined.any():
        return matrix, spec, None
    usable = ~undefined & np.isfinite(matrix).all(axis=1)
    return np.where(undefined[:, None], matrix[usable].sum(axis=0) / max(usable.sum(), 1), matrix), spec, undefined


def _encode(factor: Factor, reduced: bool, variables: FlowVariables, specs: Specs) -> list[Piece]:
    """A factor's columns: all of them, or those that it keeps beside an intercept."""
    pairs = variables.pairs
    sources = tuple(parsing.factor_variables(factor, variables.known))
    if factor.expr == "intra" and not variables.in_table("intra"):
        return [Piece("intra", Diagonal(np.ones(pairs.shape[0])), None, sources)]
    side, values = variables.together(sources)
    rows = pairs.size if side is None else pairs.shape[side]
    intercept = [Term([Factor("1", eval_method="literal")])] if reduced else []
    spec = specs.get((factor.expr, reduced)) or evaluation.specify([*intercept, Term([factor])])
    undefined = None
    if side is None and variables.optional is not None:
        matrix, spec, undefined = where_defined(spec, values, variables.optional)
    else:
        matrix, spec = evaluation.evaluate(spec, values, rows)
    specs[factor.expr, reduced] = spec
    pieces = []
    for name, column in list(zip(spec.names, matrix.T, strict=True))[len(intercept) :]:
        if (bad := ~np.isfinite(column)).any():
            further = "" if side is not None else variables.about_lacking(bad, values)
            within = side is None and pairs.square and np.trace(bad.reshape(pairs.shape)) == bad.sum()
            evaluation.check_finite(name, bad, values, variables.namer(side), further=further, within_zones=within)
        column = np.ascontiguousarray(column)
        if side is None:
            part: PairColumn = Full(column.reshape(pairs.shape))
        else:
            part = Outer(np.ones(pairs.shape[0]), column) if side else Outer(column, np.ones(pairs.shape[1]))
        pieces.append(Piece(name, part, side, sources, undefined))
    return pieces


def build_design(terms: list[Term], variables: FlowVariables, specs: Specs | None = None) -> FlowDesign:
    specs = {} if specs is None else specs
    columns = multiplied_out(terms, lambda factor, reduced: _encode(factor, reduced, variables, specs))
    products = sum(len(c.pieces) > 1 and any(isinstance(p.values, Full) for p in c.pieces) for c in columns)
    require_room(variables.pairs.shape, products, "The interactions of the formula")
    return FlowDesign(columns, variables.pairs.shape, terms, specs)


def multiplied_out(terms: list[Term], encode: Callable[[Factor, bool], list[Piece]]) -> list[Column]:
    """`encode` gives a factor's columns: all of them, or those that it keeps beside an intercept."""
    factors = {f.expr: f for term in terms for f in term.factors if f.eval_method.value != "literal"}
    aliases = {expr: f"f{at}" for at, expr in enumerate(factors)}
    encoded, stand_ins = {}, {}
    for expr, alias in aliases.items():
        full = encoded[alias, False] = encode(factors[expr], False)
        if len(full) > 1 or full[0].name.endswith("]"):
            encoded[alias, True] = encode(factors[expr], True)
        spans_intercept = len(encoded.get((alias, True), full)) < len(full)
        stand_ins[alias] = pd.Categorical(["a", "b"]) if spans_intercept else np.array([1.0, 2.0])
    skeleton = [
        Term([Factor(aliases[f.expr], eval_method="lookup") if f.expr in aliases else f for f in term.factors])
        for term in terms
    ]
    columns = []
    learnt = evaluation.evaluate(evaluation.specify(skeleton), stand_ins, 2)[1].learnt
    assert learnt is not None and learnt.structure is not None
    for entry in learnt.structure:
        for scoped in entry.scoped_terms:
            choices = [encoded[part.factor.expr, part.reduced] for part in scoped.factors]
            for backwards in product(*reversed(choices)):  # the first factor varies fastest
                pieces = backwards[::-1]
                name = ":".join(piece.name for piece in pieces) or parsing.INTERCEPT
                columns.append(Column(name, pieces, scoped.scale))
    return columns


def build_response(term: Term, variables: FlowVariables) -> tuple[Array, list[str]]:
    """The response as a matrix, NaN where it is unobserved, and any notes on it."""
    pairs = variables.pairs
    sources = parsing.variables([term], variables.known)
    in_table = [name for name in sources if variables.in_table(name)]
    if not in_table:
        raise InputError(f"The response {str(term)!r} must use a column of the flow table: {some(pairs.columns)}.")
    values = {
        name: pairs.as_flows(name) if name in in_table else variables.regressor(name, as_pairs=True) for name in sources
    }
    response = evaluation.evaluate_response(term, values, pairs.size)
    bad = ~np.isfinite(response) & ~evaluation.empty_rows(values, pairs.size)
    evaluation.check_finite(str(term), bad, values, pairs.name_pairs, is_response=True)
    return response.reshape(pairs.shape), pairs.warn_of_zero_diagonal(in_table[0]) + pairs.warn_of_small_flows(
        in_table[0]
    )
