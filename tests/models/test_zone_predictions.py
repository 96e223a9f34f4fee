"""What-ifs, impacts and comparisons on zones, where a formula or an exposure is not what it seems."""

import warnings

import geopandas as gpd
import numpy as np
import pytest
import shapely
import spreg

import pysal_flowcount as fc

from .. import families
from ..regions import dense_weights, graph

ZONES, _, W = families.make()
TOKYO = fc.datasets.tokyo_mortality()
MODELS = {
    "count_lag": lambda term: fc.count_lag(f"y ~ {term} + b", ZONES, W),
    "linear": lambda term: fc.linear(f"y ~ {term} + b", ZONES, W),
    "esf_logit": lambda term: fc.esf_logit(f"cover ~ {term} + b", ZONES, max_vectors=0),
    "simultaneous": lambda term: fc.simultaneous(f"y ~ {term}", "other ~ b", ZONES, *[W.transform("r")] * 2, depth=2),
}
models = pytest.mark.parametrize("fit", MODELS.values(), ids=MODELS)


@pytest.mark.parametrize(
    "term",
    [
        "I(a - np.nanmean(a))",
        "I(a > a.quantile(0.75))",
        "I(a.rank(pct=True))",
        "I(a - np.sort(a)[0])",
        "I(a.groupby(kind).transform('mean'))",
        "I(a.clip(upper=np.percentile(a, 90)))",
        "center(a / np.linalg.norm(a))",
    ],
)
def test_a_term_that_looks_at_other_rows_warns_when_its_inputs_change(term):
    fit = MODELS["linear"](term)
    assert not fit.predict(ZONES.assign(b=ZONES.b + 1)).equals(fit.predict())
    with pytest.warns(fc.InferenceWarning, match="in one row depends on the other rows"):
        fit.predict(ZONES.assign(a=ZONES.a + 0.3))


@pytest.mark.parametrize("term", ["scale(a)", "poly(a, 2)", "np.maximum(a, 0)", "C(a > 0)", "I(a * (kind == 'town'))"])
def test_a_term_that_goes_row_by_row_is_silent(term):
    fit = MODELS["linear"](term)
    assert not fit.predict(ZONES.assign(a=ZONES.a + 0.3)).equals(fit.predict())


@models
def test_a_change_in_no_column_that_is_read_says_so(fit):
    fitted = fit("a")
    for new, name in ((ZONES.assign(size=1.0), "size"), (ZONES.assign(A=1.0), "A")):
        with pytest.warns(fc.DataWarning, match=f"does not read '{name}'.*It reads 'a', 'b'"):
            fitted.predict(new)
    assert fitted.predict(ZONES.assign(y=np.nan, prediction=1.0)).equals(fitted.predict())


@models
@pytest.mark.parametrize("basis", ["poly(a, 2)", "bs(a, df=3)"])
@pytest.mark.filterwarnings("ignore::pysal_flowcount.SeparationWarning")
def test_no_column_of_a_basis_is_the_variables_effect(fit, basis):
    with pytest.warns(fc.InferenceWarning, match="'a' enters.*none is the effect of the variable itself"):
        fit(basis).impacts(draws=5, seed=0)


def test_the_levels_of_a_category_are_no_basis():
    assert len(MODELS["linear"]("C(kind, contr.sum)").impacts(draws=5, seed=0)) == 9


def test_an_exposure_given_as_values_is_held_and_says_so():
    fit = fc.count_lag("deaths ~ unemployment", TOKYO, exposure=TOKYO.expected / 1000)
    more = TOKYO.assign(unemployment=TOKYO.unemployment + 1)
    with pytest.warns(fc.DataWarning, match="does not read 'expected'.*exposure was given as values"):
        assert fit.predict(more.assign(expected=2 * TOKYO.expected)).equals(fit.predict(more))


def test_an_exposure_given_as_values_says_so_when_its_column_is_a_term_too():
    fit = fc.count_lag("deaths ~ log(expected)", TOKYO, exposure=TOKYO.expected.to_numpy() / 1000)
    with pytest.warns(fc.DataWarning, match="in proportion to 'expected', but does not follow"):
        fit.predict(TOKYO.assign(expected=2 * TOKYO.expected))


@pytest.mark.parametrize("name", ["log_expected", "lnE", "logpop", "e"])
@pytest.mark.parametrize("log", [np.log, np.log10])
def test_a_logged_exposure_is_known_by_its_name_or_by_the_counts(name, log):
    with pytest.warns(fc.DataWarning, match="looks like a logarithm"):
        fc.count_lag("deaths ~ unemployment", TOKYO.assign(**{name: log(TOKYO.expected)}), exposure=name)


def test_a_small_or_oddly_named_exposure_is_no_logarithm():
    for name, values in (
        ("expected", TOKYO.expected / 100),
        ("logs_felled", TOKYO.expected),
        ("log_ha", TOKYO.expected),
    ):
        assert fc.count_lag("deaths ~ unemployment", TOKYO.assign(**{name: values}), exposure=name).converged
    with pytest.raises(fc.InputError, match=r"negative.*If it is a logarithm"):
        fc.count_lag("deaths ~ unemployment", TOKYO, exposure=np.log(TOKYO.expected / 100))


def test_the_advice_on_a_zero_exposure_works():
    empty = TOKYO.index == TOKYO.index[3]
    with pytest.raises(fc.InputError, match=r'make its exposure empty.*missing="drop"'):
        fc.count_lag("deaths ~ unemployment", TOKYO, exposure=TOKYO.expected.mask(empty, 0))
    with pytest.warns(fc.DataWarning, match="1 zones were dropped"):
        fc.count_lag("deaths ~ unemployment", TOKYO, exposure=TOKYO.expected.mask(empty), missing="drop")


@pytest.mark.filterwarnings("ignore::pysal_flowcount.IslandWarning")
@pytest.mark.parametrize(("kind", "standardize"), [("islands", True), ("queen", False)])
def test_it_says_so_just_when_rho_depends_on_the_exposures_unit(kind, standardize):
    def rhos(**options):
        options |= {"w": graph(dense_weights(ZONES, kind), ZONES.index), "standardize": standardize}
        return [fc.count_lag("y ~ a", ZONES, exposure=ZONES["size"] ** 0.1 / unit, **options).rho for unit in (1, 1000)]

    with pytest.warns(fc.InferenceWarning, match="exposure's unit"):
        assert np.ptp(rhos()) > 1e-3
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "With an island")
        assert np.ptp(rhos(method="additive")) < 1e-6


@pytest.mark.parametrize(("model", "response"), [(fc.count_lag, "y"), (fc.linear, "y"), (fc.esf_logit, "cover")])
def test_compare_sees_nesting_through_a_change_of_basis(model, response):
    options, zones = {"max_vectors": 0} if model is fc.esf_logit else {"w": W}, ZONES.assign(year=2000 + ZONES.a)
    small = model(f"{response} ~ year", zones, **options)
    for terms, nests in (("poly(a, 2)", True), ("I(a + b) + I(a - b)", True), ("exp(a) + b", False)):
        table = fc.compare({"small": small, "large": model(f"{response} ~ {terms}", zones.iloc[::-1], **options)})
        assert (table.against["small"] == "large") == nests


def test_compare_sees_it_in_spregs_results_too():
    small = spreg.OLS(ZONES[["other"]].to_numpy()[::-1], ZONES[["a"]].to_numpy()[::-1])
    table = fc.compare({"small": small, "large": fc.linear("other ~ poly(a, 2)", ZONES, model="ols")})
    assert table.df["small"] == 1


def ragged_island():
    x, y = (each.ravel() for each in np.mgrid[:30, :30])
    land = np.hypot(x - 15, y - 15) < 12 + np.random.default_rng(0).normal(0, 1, x.size)
    return 30.0 * x[land], 30.0 * y[land]


@pytest.mark.filterwarnings("ignore::pysal_flowcount.IslandWarning")
def test_the_filter_takes_points_on_a_grid_as_their_cells():
    x, y = ragged_island()
    points, cells = (
        gpd.GeoDataFrame(geometry=each) for each in (shapely.points(x, y), shapely.box(x, y, x + 30, y + 30))
    )
    found, expected = (fc.moran_eigenvectors(each, max_vectors=10).values for each in (points, cells))
    assert found.to_numpy() == pytest.approx(expected)
    points["cover"] = np.random.default_rng(0).integers(2, size=len(x))
    assert "grid's cells" in fc.esf_logit("cover ~ 1", points, max_vectors=5).summary


def test_vectors_that_rest_on_a_few_zones_warn_and_the_advice_works():
    from libpysal.graph import Graph

    points = gpd.GeoDataFrame(geometry=shapely.points(np.random.default_rng(0).random((600, 2))))
    with pytest.warns(fc.InferenceWarning, match="not broad patterns.*build_triangulation"):
        fc.moran_eigenvectors(points, max_vectors=10)
    assert (
        1 / (fc.moran_eigenvectors(Graph.build_triangulation(points), max_vectors=10).vectors ** 4).sum()
    ).median() > 100
