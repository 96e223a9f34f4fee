"""A gravity model before it is fitted: its flows, design, weights and fixed effects, all checked."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from ...algebra import Array
from ...algebra.fixed_effects import FixedEffects, Projection
from ...algebra.flow_lag import FlowLag
from ...algebra.pair_columns import PairColumns
from ...algebra.process import LAG, Process, Terms
from ...algebra.restrictions import FLOW_LAGS, Restriction
from ...algebra.weight_matrix import WeightMatrix
from ...errors import DataWarning, InputError, quietly, some, warn
from ...inference.counts import log_exposure
from ...inference.edges import report_convergence, report_error_model
from ...inputs import formulas
from ...inputs.flow_design import FlowDesign, build_design, build_response
from ...inputs.flow_variables import FlowVariables
from ...inputs.frames import complete_zones, id_ranks
from ...inputs.identification import centred, centred_beside, check_enough_rows, check_independent, check_varies
from ...inputs.pairs import Pairs
from ...inputs.weights import WeightsLike, prepare_weights

Sides = tuple[WeightMatrix, WeightMatrix]
BEND_DISTANCE = "Let the effect of distance bend, as with I(log(distance)**2), or try other weights."
_NO_MEAN = -1000.0
CONSTRAINTS = {
    None: FixedEffects(),
    "origin": FixedEffects(origin=True),
    "destination": FixedEffects(destination=True),
    "both": FixedEffects(True, True),
}


@dataclass(frozen=True, eq=False)
class GravityModel:
    """`weights` is None when nothing needs them and none were given. The checks then have the default ones as
    `checked_weights`, if the zones have shapes.

    `y` is NaN where a flow is unobserved or `withheld`. `omitted` holds the lags of zone terms that are only tested.
    """

    pairs: Pairs
    dropped: tuple[pd.Index, pd.Index]
    response_name: str
    flow_column: str
    y: Array
    withheld: Array
    design: FlowDesign
    omitted: FlowDesign
    exposure: FlowDesign | None
    offset: Array | float
    weights: Sides | None
    checked_weights: Sides | None
    lags: str
    lag: FlowLag | None
    process: Process
    constraint: str | None
    effect_count: int
    facts: dict[str, str]
    notes: list[str]

    @property
    def restriction(self) -> Restriction:
        return FLOW_LAGS[self.lags]

    @property
    def term_lag(self) -> FlowLag | None:
        """The lag through whose multiplier the terms reach the mean. The error model has none."""
        return self.process.of_terms(self.lag)

    @property
    def effects(self) -> FixedEffects:
        return CONSTRAINTS[self.constraint]

    @property
    def intrazonal_unknown(self) -> bool:
        """Whether there are flows within zones, and nothing is known of any."""
        return self.pairs.square and bool((np.isnan(np.diagonal(self.y)) & ~np.diagonal(self.withheld)).all())

    @property
    def optional(self) -> Array | None:
        return _optional(self.y, self.withheld, self.lags)

    @property
    def undefined(self) -> Array | None:
        """The unobserved pairs for which some term has no value, and so no prediction; None if there are none."""
        return undefined_in(self.design, self.exposure)

    @property
    def zone_ranks(self) -> tuple[Array, Array]:
        return id_ranks(self.pairs.origins.index), id_ranks(self.pairs.destinations.index)

    @property
    def missing_lags(self) -> str:
        """The keyword that a cure needs if the model has no lags."""
        if self.lag is not None:
            return ""
        return 'lags="all" and ' if self.checked_weights else 'weights w, lags="all" and '

    def columns(self) -> PairColumns:
        return self.design.matrix(self.weights)

    def centred_columns(self) -> tuple[PairColumns, Array]:
        """The design about its means, and the matrix that restores (beta, theta)."""
        return centred(self.columns(), self.design.names, self.restriction.size)

    def omitted_columns(self) -> PairColumns:
        return centred_beside(self.omitted.matrix(self.checked_weights), self.design.names)

    def terms(self) -> tuple[Terms, Array]:
        """`centred_columns` as an estimator takes them."""
        columns, back = self.centred_columns()
        return Terms(columns.joined(self.omitted_columns()), columns.size, self.process), back

    def levels(self, theta: Array, coefficients: Array) -> Array:
        """The fixed effects, from their coefficients in the regression of A eta."""
        if self.lag is None:
            return coefficients
        return self.process.levels(self.lag.multiplier(theta), self.effects, coefficients)

    def untested(self) -> GravityModel:
        """The model for a refit, which needs no checks."""
        return replace(self, omitted=self.omitted.without(self.omitted.names))

    def report_convergence(self, converged: bool, params: Array) -> list[str]:
        return (report_convergence if self.process.spills else report_error_model)(converged, self.margin(params))

    def margin(self, params: Array) -> float:
        """How far inside their feasible range the spatial parameters lie: 1 at zero, 0 at the edge."""
        return 1.0 if self.lag is None else self.lag.margin(params[len(self.design.columns) :])


def _optional(y: Array, withheld: Array, lags: str) -> Array | None:
    """A flat mask of the pairs that need no values, if there are any. Without lags, unobserved flows touch no other."""
    unobserved = np.isnan(y) & ~withheld if lags == "none" else np.zeros(0, dtype=bool)
    return unobserved.ravel() if unobserved.any() else None


def flow_weights(
    pairs: Pairs,
    kept: Sequence[Array | None],
    w: WeightsLike | None,
    w_destination: WeightsLike | None,
    standardize: bool,
) -> tuple[Sides, dict[str, str]]:
    first = prepare_weights(w, pairs.origins, kept[0], standardize=standardize)
    if pairs.square and (w_destination is None or w_destination is w):
        return (first.matrix, first.matrix), {"Weights": first.description}
    second = prepare_weights(w_destination, pairs.destinations, kept[1], standardize=standardize, name="w_destination")
    return (first.matrix, second.matrix), {
        "Origin weights": first.description,
        "Destination weights": second.description,
    }


def _default_weights(pairs: Pairs) -> Sides | None:
    with suppress(InputError), quietly():
        return flow_weights(pairs, [None, None], None, None, True)[0]
    return None


def undefined_in(design: FlowDesign, exposure: FlowDesign | None) -> Array | None:
    masks = [mask for each in (design, exposure) if each is not None and (mask := each.undefined) is not None]
    return np.any(masks, axis=0) if masks else None


def offset_of(exposure: FlowDesign | None, pairs: Pairs, undefined: Array | None) -> Array | float:
    """Pairs without values get a mean count of zero, which keeps them out of every total."""
    offset = 0.0 if exposure is None else log_exposure(exposure.matrix(None).field(0), pairs.name_pairs)
    return offset if undefined is None else np.where(undefined, _NO_MEAN, offset)


def _parsed(formula: str, variables: FlowVariables) -> formulas.Parsed:
    """A dot stands for the flow table's columns, less the response's under any spelling."""
    pairs = variables.pairs
    response = formulas.parse(formula, ["any column"]).response
    used = {pairs.resolve(name) for name in formulas.variables([response], variables.known)}
    return formulas.parse(formula, [name for name in pairs.columns if name not in used])


def _exposure_terms(exposure: str | None) -> list[Term]:
    if exposure is None:
        return []
    if not isinstance(exposure, str):
        raise InputError('exposure must be a name or expression from the formula, such as "o_population".')
    return formulas.parse(f"y ~ 0 + I({exposure})").terms


def _without_absorbed(design: FlowDesign, projection: Projection) -> tuple[FlowDesign, list[str]]:
    flat = (np.diag(projection.gram) <= 1e-9 * projection.sizes)[: len(design.columns)]
    absorbed = [name for name, gone in zip(design.names, flat, strict=True) if gone]
    named = [name for name in absorbed if name != formulas.INTERCEPT]
    if len(absorbed) == len(design.names):
        raise InputError(
            f"The fixed effects absorb every term ({some(absorbed, limit=20)}). Add one that varies by pair, "
            "such as distance."
        )
    message = f"The fixed effects absorb {some(named, limit=20)}, so those terms are left out."
    return design.without(absorbed), [warn(message, DataWarning)] if named else []


def _check_effects(pairs: Pairs, observed: Array, effects: FixedEffects) -> None:
    for axis, used, layer in (
        (1, effects.origin, pairs.origins),
        (0, effects.destination, pairs.destinations),
    ):
        if used and (blind := ~observed.any(axis=axis)).any():
            raise InputError(
                f"No flow {'from' if axis else 'to'} {some(layer.index[blind])} is observed, so a fixed effect cannot "
                "be estimated there. Remove those zones, or the constraint."
            )


def specify(
    formula: str,
    whole: Pairs,
    lags: str,
    constraint: str | None,
    process: Process,
    *,
    w: WeightsLike | None,
    w_destination: WeightsLike | None,
    standardize: bool,
    durbin: bool | str | Sequence[str] | None,
    exposure: str | None,
    missing: str,
    needs_weights: bool,
) -> GravityModel:
    variables, restriction, effects = FlowVariables(whole), FLOW_LAGS[lags], CONSTRAINTS[constraint]
    parsed, exposure_terms = _parsed(formula, variables), _exposure_terms(exposure)
    names = formulas.variables([parsed.response, *parsed.terms, *exposure_terms], variables.known)
    variables.check_unambiguous(names)
    kept: list[Array] = []
    notes: list[str] = []
    for side, layer in enumerate(whole.layers[: 1 if whole.square else 2]):
        mask, note = complete_zones(layer, variables.zone_columns(names, side), missing)
        kept, notes = [*kept, mask], notes + note
    kept = [kept[0], kept[-1]]
    pairs = whole.select(*map(np.flatnonzero, kept))
    variables = FlowVariables(pairs)

    y, response_notes = build_response(parsed.response, variables)
    response_name, flow_column = str(parsed.response.factors[0].expr), next(filter(variables.in_table, names))
    withheld = pairs.withheld(flow_column).reshape(pairs.shape)
    if withheld.any() and response_name != flow_column:
        raise InputError(
            f"censored_below is a limit on {flow_column!r} itself, so the response cannot be {response_name}. Use "
            'the plain flows, with family="poisson" or "negbin".'
        )
    if withheld.any() and not (y > 0).any():
        raise InputError(f"No positive flow in {flow_column!r} is published. Check censored_below, and the column.")
    observed = ~np.isnan(y) | withheld
    if "intra" in names and pairs.square and not np.diagonal(observed).any():
        raise InputError(
            "The formula uses 'intra', but no flow within a zone is observed, so its coefficient is not identified "
            "and would ruin the imputed flows. Remove the terms in intra."
        )
    variables = FlowVariables(pairs, _optional(y, withheld, lags))
    design = build_design(parsed.terms, variables)
    if durbin is not None and durbin is not False:
        design = design.with_durbin(durbin)
    weights, facts = None, dict[str, str]()
    if needs_weights or restriction.size or durbin or w is not None or w_destination is not None:
        weights, facts = flow_weights(whole, kept, w, w_destination, standardize)

    _check_effects(pairs, observed, effects)
    count, effect_count = int(observed.sum()), effects.rank(observed)
    check_enough_rows(count, (effect_count or len(design.names)) + restriction.size + 1, "flows")
    check_varies(response_name, y)
    checked_weights, omitted = weights or _default_weights(pairs), design.omitted_lags()
    if checked_weights is None:
        omitted = omitted.without(omitted.names)
    every = design.names + omitted.names
    columns = centred(replace(design, columns=design.columns + omitted.columns).matrix(checked_weights), every)[0]
    projection = Projection(columns, observed * 1.0, effects)
    if effects:
        design, absorbed = _without_absorbed(design, projection)
        check_enough_rows(count, effect_count + len(design.names) + restriction.size + 1, "flows")
        notes += absorbed
    independent = [every[at] for at in projection.independent()]
    if not set(design.names) <= set(independent):
        check_independent(projection.on(columns.take([every.index(name) for name in design.names])), design.names)

    exposure_design = build_design(exposure_terms, variables) if exposure_terms else None
    if exposure_design is not None and len(exposure_design.columns) != 1:
        raise InputError(f"exposure={exposure!r} must be numbers. Convert it with pandas.to_numeric.")
    if (undefined := undefined_in(design, exposure_design)) is not None:
        notes.append(
            f"The terms have no value for {pairs.name_pairs(undefined)}. Those flows are "
            "unobserved, and get no prediction."
        )
    return GravityModel(
        pairs=pairs,
        dropped=(whole.origins.index[~kept[0]], whole.destinations.index[~kept[1]]),
        response_name=response_name,
        flow_column=flow_column,
        y=y,
        withheld=withheld,
        design=design,
        omitted=omitted.without([name for name in omitted.names if name not in independent]),
        exposure=exposure_design,
        offset=offset_of(exposure_design, pairs, undefined),
        weights=weights,
        checked_weights=checked_weights,
        lags=lags,
        lag=FlowLag(*weights, restriction) if weights is not None and restriction.size else None,
        process=process if restriction.size else LAG,
        constraint=constraint,
        effect_count=effect_count,
        facts=facts,
        notes=notes + response_notes,
    )
