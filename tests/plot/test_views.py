"""What a map shows of a region, and in which projection."""

import pickle

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgba

import pysal_flowcount as fc

from .test_plots import ZONES, colour_at

COLOURS = {"city": "#ff0000", "town": "#00ff00", "rural": "#0000ff"}


def grid(x, y, crs=None, half=0.0):
    x, y = (each.ravel() for each in np.meshgrid(x, y))
    shapes = shapely.box(x - half, y - half, x + half, y + half) if half else shapely.points(x, y)
    return gpd.GeoDataFrame({"kind": np.random.default_rng(0).choice(list(COLOURS), len(x))}, geometry=shapes, crs=crs)


def assert_own_colours(ax, zones):
    assert colour_at(ax, zones) == pytest.approx(np.array([to_rgba(COLOURS[kind]) for kind in zones.kind]), abs=0.01)


def notes(ax):
    return [text.get_text() for text in ax.texts]


def with_remote(count):
    zones, far = ZONES.copy(), shapely.box(9e5, 0, 9.1e5, 1e4)
    zones.loc[zones.index[:count], "geometry"] = [shapely.affinity.translate(far, 0, 3e5 * at) for at in range(count)]
    zones.loc[zones.index[9], "geometry"] = zones.geometry.iloc[9] | shapely.box(-9e5, 0, -8.999e5, 100)
    return zones


def test_a_remote_zone_goes_in_an_inset_and_remote_islands_in_a_footnote():
    zones = with_remote(1)
    zones = zones.drop(zones.cx[:3e4, :3e4].index.difference(zones.index[[9]]))  # which leaves room
    ax = fc.plot.choropleth(zones, "kind", colors=COLOURS)
    assert np.ptp(ax.get_xlim()) < 1.1e5 and notes(ax) == [f"Not shown: remote parts of {ZONES.index[9]}"]
    (inset,) = ax.child_axes
    assert inset.get_title() == zones.index[0]
    assert_own_colours(inset, zones.iloc[:1])


def test_remote_points_are_named_and_extent_shows_everything():
    zones = with_remote(2)
    points = zones.set_geometry(zones.representative_point())
    assert notes(fc.plot.choropleth(points, "a")) == [f"Not shown: {zones.index[0]}, {zones.index[1]}"]
    ax = fc.plot.choropleth(zones, "a", extent="all")
    assert np.ptp(ax.get_xlim()) > 1.8e6 and not notes(ax) and not ax.child_axes


def test_an_extent_may_be_bounds_or_zones_in_any_crs():
    some = ZONES.cx[:2e4, :2e4]
    limits = [fc.plot.choropleth(ZONES, "a", extent=each).get_xlim() for each in (some.total_bounds, some.to_crs(4326))]
    assert limits[0] == pytest.approx(limits[1], abs=1) and np.ptp(limits[0]) < 6e4
    for wrong in ("city", (0, 0, 1), (5, 0, 1, 1), (-9, -9, -8, -8)):
        with pytest.raises(fc.InputError, match="west, south, east, north"):
            fc.plot.choropleth(ZONES, "a", extent=wrong)


def test_degrees_are_drawn_as_geopandas_draws_them_on_axes_that_stay_ordinary():
    cells, (_, ax) = grid(np.arange(-117.5, -70, 5), np.arange(22.5, 60, 5), 4326, 2.5), plt.subplots(figsize=(9, 9))
    before = ax.transData
    fc.plot.choropleth(cells, "kind", colors=COLOURS, ax=ax)
    assert_own_colours(ax, cells)
    assert ax.transData is before and ax.get_aspect() == pytest.approx(cells.plot().get_aspect())
    cells.set_geometry(shapely.centroid(cells.geometry.to_numpy())).plot(ax=ax, color="black")
    assert colour_at(pickle.loads(pickle.dumps(ax)), cells)[:, :3].max() == 0
    ax.imshow(np.ones((4, 4, 3)) * [1, 0, 1], extent=ax.axis(), zorder=9)
    assert (colour_at(ax, cells) == [1, 0, 1, 1]).all()


def test_crs_projects_the_zones_and_an_extent_in_their_own_coordinates():
    cells = grid(np.arange(-117.5, -70, 5), np.arange(22.5, 60, 5), 4326, 2.5)
    assert_own_colours(fc.plot.choropleth(cells, "kind", colors=COLOURS, crs=5070), cells.to_crs(5070))
    ax, part = fc.plot.choropleth(cells, "kind", crs=5070, extent=(-100, 30, -90, 40)), cells.cx[-99:-91, 31:39]
    assert np.r_[ax.get_xlim(), ax.get_ylim()] == pytest.approx(part.to_crs(5070).total_bounds[[0, 2, 1, 3]], abs=4e4)
    for zones, crs, message in ((cells.set_crs(None, allow_override=True), 5070, "set_crs"), (cells, "Mars", "EPSG")):
        with pytest.raises(fc.InputError, match=message):
            fc.plot.choropleth(zones, "kind", crs=crs)


def test_every_map_takes_crs():
    made = fc.simulate.gravity(16, seed=0)
    fit, zones = fc.gravity(made.formula, made.data), made.data.zones
    linear, table = fc.linear("a ~ b", ZONES), fc.clusters(ZONES.a, fc.weights.default(ZONES), seed=0)
    for axes, layer in (
        ([fc.plot.flows(made.data, crs=4326), fit.plot("inflow", crs=4326), fit.plot(crs=4326).axes[0]], zones),
        ([fc.plot.clusters(ZONES, table, crs=4326), linear.plot(crs=4326).axes[0]], ZONES),
        ([linear.plot_impacts("b", crs=4326).axes[0]], ZONES),
    ):
        assert all(ax.get_xlim() == pytest.approx(layer.to_crs(4326).total_bounds[::2], abs=0.1) for ax in axes)


def test_a_class_without_borders_is_not_the_colour_of_the_page():
    cells = grid(np.arange(20), np.arange(20)).assign(value=np.linspace(-1, 1, 400))
    for options in ({"bins": [-0.5, -0.1, 0.1, 0.5], "cmap": "RdBu", "diverging": False}, {"diverging": False, "k": 9}):
        ax = fc.plot.choropleth(cells, "value", **options)
        drawn = colour_at(ax, cells)
        assert (drawn[:, :3] @ [0.299, 0.587, 0.114]).max() < 0.89
        legend = np.array([handle.get_facecolor() for handle in ax.get_legend().legend_handles])
        assert np.abs(drawn[:, None] - legend).max(axis=2).min(axis=1).max() < 0.01


def test_points_on_a_grid_fill_their_cells():
    cells = grid(30.1 * np.arange(60), 7e6 + 25 * np.arange(50)).sample(frac=0.8, random_state=0)
    ax = fc.plot.choropleth(cells, "kind", colors=COLOURS)
    assert_own_colours(ax, cells.set_geometry(cells.translate(9, -7)))


@pytest.mark.parametrize(
    ("places", "drawn"),
    [([0, 140, -118], [0, 140, -118]), ([174, 179, -177], [174, 179, 183]), ([179, -170, -160], [-181, -170, -160])],
)
def test_a_region_across_the_date_line_is_drawn_on_its_larger_side(places, drawn):
    def at(x):
        return gpd.GeoDataFrame({"kind": "city"}, range(len(x)), geometry=shapely.points(x, range(len(x))), crs=4326)

    assert_own_colours(fc.plot.choropleth(at(places), "kind", colors=COLOURS, extent="all"), at(drawn))


def test_odd_geometry_is_drawn_or_named():
    zones = ZONES.assign(name=None).set_crs(4326, allow_override=True)  # which its metres cannot be
    zones.loc[zones.index[0], "geometry"] = None
    zones.loc[zones.index[1], "geometry"] = shapely.GeometryCollection([zones.geometry.iloc[1], shapely.Point(9, 9)])
    ax = fc.plot.choropleth(zones, "kind", colors=COLOURS, ax=plt.subplots(figsize=(9, 9))[1])
    assert_own_colours(ax, zones.iloc[1:])
    assert notes(ax) == [f"Not shown: {zones.index[0]} (no geometry)"] and len(ax.collections) == 3
