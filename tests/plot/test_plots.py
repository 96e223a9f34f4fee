import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import to_rgba

import pysal_flowcount as fc

from ..families import FAMILIES, fit, make

ZONES, TABLE, W = make()


def legend_of(ax):
    legend = ax.get_legend()
    return dict(zip([text.get_text() for text in legend.get_texts()], legend.legend_handles, strict=True))


def colour_at(ax, zones):
    """The colour drawn in the middle of each zone."""
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    x, y = ax.transData.transform(shapely.get_coordinates(shapely.centroid(zones.geometry))).astype(int).T
    return pixels[len(pixels) - 1 - y, x] / 255


@pytest.mark.parametrize("points", [False, True])
def test_each_zone_has_the_colour_of_its_own_value(points):
    zones = ZONES.set_geometry(ZONES.centroid) if points else ZONES
    colours = {"city": "#ff0000", "town": "#00ff00", "rural": "#0000ff"}
    _, ax = plt.subplots(figsize=(9, 9))
    assert fc.plot.choropleth(zones, zones.kind.sort_index(), colors=colours, ax=ax) is ax
    assert colour_at(ax, zones) == pytest.approx(np.array([to_rgba(colours[kind]) for kind in zones.kind]), abs=0.01)


def test_diverging_colours_turn_at_zero_and_missing_zones_are_shown():
    values = (ZONES.a + 1).mask(ZONES.b > 1.5)
    ax = fc.plot.choropleth(ZONES, values)
    red, _, blue, _ = colour_at(ax, ZONES).T
    assert ((red > blue) == (values > 0))[values.notna()].all() and "Missing" in legend_of(ax)


@pytest.mark.parametrize(
    "values",
    [0.0, 5.0, np.nan, np.arange(45) % 2, np.arange(45) > 3, 1e6 + np.arange(45) / 100, -np.arange(45)],
    ids=range(7),
)
@pytest.mark.parametrize("diverging", [None, True])
def test_degenerate_values_get_a_legend_without_repeats(values, diverging):
    ax = fc.plot.choropleth(ZONES.assign(v=values), "v", diverging=diverging, scheme="fisher_jenks")
    assert len(legend_of(ax)) == len(ax.get_legend().get_texts()) > 0


@pytest.mark.parametrize("statistic", ["moran", "geary", "getis", "losh"])
def test_cluster_maps_count_their_classes(statistic):
    table = fc.clusters(ZONES.y, W, statistic=statistic, seed=0)
    legend = legend_of(fc.plot.clusters(ZONES.sort_index(), table))
    assert list(legend) == [f"{name} ({count})" for name, count in table.cluster.value_counts(sort=False).items()]
    assert statistic == "geary" or next(iter(legend.values())).get_facecolor() == to_rgba("red")


def test_the_moran_scatterplot_states_the_statistic():
    assert (
        f"{fc.autocorrelation(ZONES.y, W).loc['moran', 'statistic']:.3f}"
        in fc.plot.moran_scatter(ZONES.y, W).get_title()
    )


@pytest.mark.filterwarnings("ignore:The instruments")
@pytest.mark.parametrize("family", FAMILIES)
def test_figures_draw_with_dollar_signs_in_names(family):
    name = r"$\bad^$ price"
    zones = ZONES.rename(columns={"a": name}).assign(cover=ZONES.cover.map({0: "$_$", 1: "_hidden", 2: "<i>"}))
    result = fit(family, zones, TABLE, W, name)
    figures = [result.plot(), fc.plot.choropleth(zones, name).figure]
    figures += (
        [result.plot("probabilities"), result.plot("filter")] if family == "esf_logit" else [result.plot_impacts(name)]
    )
    for figure in figures:
        figure.savefig(io.BytesIO(), dpi=30)
        assert all(ax.has_data() for ax in figure.axes)
    assert figures[1].axes[0].get_title() == name


def test_the_logits_maps_share_their_colours():
    result = fit("esf_logit", ZONES, TABLE, W)
    legends = [{name: patch.get_facecolor() for name, patch in legend_of(ax).items()} for ax in result.plot().axes]
    assert len(legends) == 3 and legends[0] == legends[1] == legends[2]
    assert len(fc.moran_eigenvectors(ZONES).plot(ZONES, [1, 2]).axes) == 2


def test_without_geometry_only_the_scatterplot_is_drawn():
    plain = pd.DataFrame(ZONES.drop(columns="geometry"))
    assert [len(fit(family, plain, TABLE, W).plot().axes) for family in ("gravity", "count_lag")] == [1, 1]
    with pytest.raises(fc.InputError, match="GeoDataFrame"):
        fc.plot.choropleth(plain, "a")


@pytest.mark.parametrize(
    ("bins", "labels"),
    [
        ([0, 10, 50], ["0 to 10", "11 to 50"]),
        ([0, 0, 10], ["0", "1 to 10", "11 to 44"]),
        ([10], ["0 to 10", "11 to 44"]),
    ],
)
def test_bins_that_enclose_the_values_add_no_empty_class(bins, labels):
    assert list(legend_of(fc.plot.choropleth(ZONES, np.arange(45), bins=bins))) == labels


def test_counts_get_classes_of_whole_numbers_that_hold_what_they_say():
    counts = np.r_[np.zeros(25), np.arange(20) ** 2 // 30]
    ax = fc.plot.choropleth(ZONES, counts, bins=[0, 0, 0.4, 1.4, 5.5, 12], ax=plt.subplots(figsize=(9, 9))[1])
    legend = legend_of(ax)
    assert list(legend) == ["0", "1", "2 to 5", "6 to 12"]
    colours = np.array([patch.get_facecolor() for patch in legend.values()])
    assert colour_at(ax, ZONES) == pytest.approx(colours[np.searchsorted([0, 1, 5], counts)], abs=0.01)


@pytest.mark.parametrize("level", [0, 1e9])
def test_natural_breaks_do_not_depend_on_the_level(level):
    values = level + np.repeat([0, 100, 250], 15) + np.arange(45) % 15
    labels = list(legend_of(fc.plot.choropleth(ZONES, values, scheme="fisher_jenks", k=3)))
    assert [label.split()[-1] for label in labels] == [f"{level + top:,.0f}" for top in (14, 114, 264)]


@pytest.mark.parametrize("layout", ["ours", "plain", "result"])
def test_legends_lie_within_the_figure(layout):
    if layout == "result":
        figure = fit("gravity", ZONES, TABLE, W).plot()
    else:
        ax = plt.subplots()[1] if layout == "plain" else None
        figure = fc.plot.choropleth(ZONES, ZONES.a * 1e7, ax=ax).figure
    figure.draw_without_rendering()
    for box in (ax.get_legend().get_window_extent() for ax in figure.axes if ax.get_legend()):
        assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)


def test_the_gravity_figure_shows_the_fixed_effects_and_marks_flows_within_zones():
    pushes = np.linspace(-2, 2, 45)
    table = TABLE.assign(flow=TABLE.flow * 0 + np.repeat(pushes, 45) + np.random.default_rng(0).normal(0, 0.01, 2025))
    result = fc.gravity("flow ~ log(distance)", fc.Flows(table, ZONES), lags="none", constraint="origin")
    titles = [ax.get_title() for ax in result.plot().axes]
    assert titles[:2] == ["Origin effect", "Mean residual by destination"]
    red, _, blue, _ = colour_at(result.plot("origin_effect"), ZONES).T
    expected = table.groupby("origin").flow.mean()[ZONES.index]
    assert ((red > blue) == (expected > 0))[expected.abs() > 0.05].all()
    marked = result.plot("fit").collections[-1].get_offsets()[:, 1]
    assert sorted(marked) == pytest.approx(sorted(table.flow[table.origin == table.destination]))
