"""Parsing formulas and evaluating their terms with formulaic."""

from __future__ import annotations

import ast
import builtins
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS

from .._memory import require_doubles
from ..algebra import Array
from ..errors import DataWarning, InferenceWarning, InputError, some, suggest, warn
from .frames import Values

FUNCTIONS = {"log1p": np.log1p, "sqrt": np.sqrt, "asinh": np.arcsinh}
INTERCEPT = "Intercept"
_BACKTICKS = re.compile(r"`([^`]*)`")
_AGGREGATE = re.compile(r"\b(mean|median|std|var|sum|min|max)\(")
_MANY_LEVELS = 20


class Parsed(NamedTuple):
    response: Term
    terms: list[Term]


def parse(formula: str, columns: Iterable[Hashable] = ()) -> Parsed:
    """Split a formula into its one response term and its other terms. A dot stands for `columns`."""
    example = 'Write it like "y ~ x1 + log(x2)", with backticks around names that hold spaces.'
    if not isinstance(formula, str):
        raise InputError(f"The formula must be a string, not {type(formula).__name__}. {example}")
    try:
        context = {"__formulaic_variables_available__": [name for name in columns if isinstance(name, str)]}
        parsed: Any = Formula(formula, _context=context)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} {example}") from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    left, right = (list(side) if isinstance(side, SimpleFormula) else [] for side in sides)
    if len(left) != 1 or len(left[0].factors) != 1 or not right:
        raise InputError(f"The formula {formula!r} needs one response, a '~' and some terms. {example}")
    outside = _BACKTICKS.sub("x", formula)
    while (shorter := re.sub(r"\([^()]*\)|\{[^{}]*\}", "§", outside)) != outside:
        outside = shorter
    if re.search(r"\w§?\s*(\^|\*\*)", outside):
        raise InputError(f"In {formula!r}, the power of one term is that term itself. For a square, write I(x**2).")
    return Parsed(left[0], right)


def factor_variables(factor: Factor, known: Collection[Hashable]) -> list[str]:
    """The columns that one factor reads. A name that is neither a column nor a function is an error."""
    if factor.eval_method.value == "literal":
        return []
    if factor.eval_method.value == "lookup":
        names = [factor.expr]
    else:
        names = _BACKTICKS.findall(factor.expr)
        tree = ast.parse(_BACKTICKS.sub("0", factor.expr).strip(), mode="eval")
        calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
        callees = {call.func for call in calls}
        functions = [*TRANSFORMS, *FUNCTIONS, *dir(builtins)]
        for node in ast.walk(tree):
            if not isinstance(node, ast.Name):
                continue
            if node in callees and node.id == "offset":
                raise InputError('Formulas take no offset(). For offset(log(x)) in a count model, pass exposure="x".')
            if node in callees and node.id not in functions:
                raise InputError(f"The formula calls {node.id!r}, which is not known.{suggest(node.id, functions)}")
            if node not in callees and (node.id in known or node.id not in functions):
                names.append(node.id)
        quoted = [call.args[0] for call in calls if getattr(call.func, "id", "") == "Q" and call.args]
        names += [str(node.value) for node in quoted if isinstance(node, ast.Constant)]
    # Python folds full-width letters and digits in a name, so look for the column that way too.
    folded = {unicodedata.normalize("NFKC", name): name for name in known if isinstance(name, str)}
    for name in names:
        if name not in known and name not in folded:
            raise InputError(
                f"The formula uses {name!r}, which is not a column.{suggest(name, known)} "
                f"The names on offer are {some(known, limit=15)}; put backticks around one that holds spaces."
            )
    return list(dict.fromkeys(name if name in known else folded[name] for name in names))


def variables(terms: Iterable[Term], known: Collection[Hashable]) -> list[str]:
    found = (name for term in terms for factor in term.factors for name in factor_variables(factor, known))
    return list(dict.fromkeys(found))


def durbin_names(durbin: bool | str | Sequence[str], known: Collection[str], kind: str) -> list[str]:
    """The names that a `durbin` argument chooses among the `known` ones, each of which is a `kind` of the formula."""
    if isinstance(durbin, str):
        durbin = [durbin] if durbin in known else [part.strip(" `") for part in durbin.lstrip("~ ").split("+")]
    if not isinstance(durbin, bool | np.bool_ | Iterable):
        raise InputError(f"durbin must be True, a name or a list of names, not {durbin!r}.")
    for name in (wanted := list(durbin if isinstance(durbin, Iterable) else known if durbin else [])):
        if name not in known:
            raise InputError(
                f"durbin names {name!r}, which is not a {kind} of the formula.{suggest(name, known)} "
                f"Pass True, or some of {some(known, limit=8)}."
            )
    return wanted


def specify(terms: Iterable[Term]) -> ModelSpec:
    return ModelSpec(formula=SimpleFormula(list(terms), _ordering="none"), output="numpy", na_action="ignore")  # type: ignore[arg-type]


def _table(spec: ModelSpec, values: Mapping[str, Values], rows: int) -> pd.DataFrame:
    """The values as formulaic should see them, once it is clear that their dummies fit in memory."""
    text = " ".join(str(term) for term in spec.formula)
    first_time, table, width = spec.structure is None, {}, len(spec.formula)
    for name, column in values.items():
        declared = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", text) is not None
        if isinstance(column, pd.Categorical):
            column = column.remove_unused_categories()
            width += len(column.categories)
            if first_time and not declared:
                _warn_if_numbers_as_text(name, column.categories)
        elif declared:
            levels = pd.unique(column)
            width += len(levels)
            if (levels == np.round(levels)).all():
                column = column.astype(np.int64)  # so that levels are named 2010, not 2010.0
        table[name] = table[unicodedata.normalize("NFKC", name)] = column
    cure = "Check for a column of text or ids in the formula: each value becomes a dummy."
    require_doubles(3.0 * rows * width, f"A design of {rows:,} rows and {width:,} columns", cure)
    return pd.DataFrame(table, index=pd.RangeIndex(rows), copy=False)


def _warn_if_numbers_as_text(name: str, levels: pd.Index) -> None:
    if len(levels) > _MANY_LEVELS and np.mean(levels.astype(str).str.fullmatch(r"\W*\d[\d.,eE +-]*\D{0,3}")) > 0.8:
        warn(
            f"{name!r} holds numbers as text, so each of its {len(levels):,} values becomes a category. "
            f"Convert it with pandas.to_numeric, or write C({name}) if that is meant.",
            DataWarning,
        )


def evaluate(spec: ModelSpec, values: Mapping[str, Values], rows: int) -> tuple[Array, ModelSpec]:
    """The columns of a specification, and the specification with what it learnt from the data."""
    table = _table(spec, values, rows)
    if spec.structure is not None and (found := _AGGREGATE.search(str(spec.formula))):
        warn(
            f"The formula works out {found[1]}() afresh from the new data, which can undo the change. "
            "center(x) and scale(x) keep their fitted constants.",
            InferenceWarning,
        )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(table, context=FUNCTIONS)
        return np.asarray(matrix, dtype=float).reshape(rows, -1), matrix.model_spec
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        cure = "Check that numbers are not stored as text" if spec.structure is None else "Keep the fitted categories"
        raise InputError(f"The terms {str(spec.formula)!r} cannot be evaluated: {error}. {cure}.") from None


def check_finite(name: str, bad: Array, where: Callable[[Array], str], is_response: bool = False) -> None:
    """Refuse a term that is infinite or undefined at the `bad` places."""
    if not bad.any():
        return
    cure = "Correct the values, or use another transformation."
    if re.search(r"\blog(2|10)?\(", name):
        counts = ', or model the counts themselves with family="poisson"' if is_response else ""
        cure = f"The logarithm of zero or of a negative number is undefined: use log1p or asinh{counts}."
    raise InputError(f"{name} is not finite for {where(bad)}. {cure}")


def evaluate_response(term: Term, values: Mapping[str, Values], rows: int) -> Array:
    """The response as floats, NaN where a column that it reads is empty."""
    for name, column in values.items():
        if isinstance(column, pd.Categorical) and term.factors[0].eval_method.value == "lookup":
            raise InputError(
                f"The response {name!r} must be numbers, but it holds {some(column.categories, limit=3)}. "
                "Convert it with pandas.to_numeric."
            )
    if term.factors[0].eval_method.value == "lookup":
        return np.array(next(iter(values.values())), dtype=float)
    matrix = evaluate(specify([term]), values, rows)[0]
    if matrix.shape[1] != 1:
        raise InputError(f"The response {str(term)!r} gives {matrix.shape[1]} columns. Use one numeric response.")
    response = matrix[:, 0].copy()
    response[empty_rows(values, rows)] = np.nan
    return response


def empty_rows(values: Mapping[str, Values], rows: int) -> Array:
    empty = np.zeros(rows, dtype=bool)
    for column in values.values():
        empty |= pd.isna(column)
    return empty
