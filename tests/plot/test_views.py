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


@pytest.mark.parametrize("west", [-120, 160])
def test_degrees_are_drawn_with_equal_areas_on_axes_that_still_take_degrees(west):
    cells = grid((np.arange(west + 2.5, west + 50, 5) + 180) % 360 - 180, np.arange(22.5, 60, 5), 4326, 2.5)
    ax = fc.plot.choropleth(cells, "kind", colors=COLOURS)
    assert_own_colours(ax, cells)
    drawn = shapely.area(shapely.transform(cells.geometry.to_numpy(), ax.transData.transform))
    shares = drawn / np.cos(np.radians(cells.bounds.miny + 2.5))
    assert np.ptp(shares) < 0.01 * shares.mean()
    cells.set_geometry(shapely.centroid(cells.geometry.to_numpy())).plot(ax=ax, color="black")
    assert colour_at(pickle.loads(pickle.dumps(ax)), cells)[:, :3].max() == 0


def test_axes_that_hold_degrees_already_or_were_cleared_stay_true():
    cells, (_, ax) = grid(np.arange(0, 50, 5), np.arange(20, 60, 5), 4326, 2.5), plt.subplots(figsize=(9, 9))
    (line,) = ax.plot([0], [20])
    fc.plot.choropleth(cells, "kind", ax=ax)
    assert line.get_transform() is ax.transData
    for zones in (cells, ZONES):
        ax.clear()
        assert_own_colours(fc.plot.choropleth(zones, "kind", colors=COLOURS, ax=ax), zones)


def test_points_on_a_grid_fill_their_cells():
    cells = grid(30.1 * np.arange(60), 7e6 + 25 * np.arange(50)).sample(frac=0.8, random_state=0)
    ax = fc.plot.choropleth(cells, "kind", colors=COLOURS)
    assert_own_colours(ax, cells.set_geometry(cells.translate(9, -7)))


@pytest.mark.parametrize("places", [[(140, 36), (151, -34), (-118, 34), (-71, -33)], [(174, 0), (179, 1), (-177, -1)]])
def test_layers_land_in_place_across_the_date_line(places):
    zones = gpd.GeoDataFrame({"kind": ["city"] * len(places)}, geometry=shapely.points(places), crs=4326)
    assert_own_colours(fc.plot.choropleth(zones, "kind", colors=COLOURS), zones)


def test_cleared_axes_are_plain_again():
    _, ax = plt.subplots()
    plain = ax.transData
    fc.plot.choropleth(grid(np.arange(0, 50, 5), np.arange(20, 60, 5), 4326, 2.5), "kind", ax=ax).cla()
    assert ax.transData is plain


def test_odd_geometry_is_drawn_or_named():
    zones = ZONES.assign(name=None).set_crs(4326, allow_override=True)  # which its metres cannot be
    zones.loc[zones.index[0], "geometry"] = None
    zones.loc[zones.index[1], "geometry"] = shapely.GeometryCollection([zones.geometry.iloc[1], shapely.Point(9, 9)])
    ax = fc.plot.choropleth(zones, "kind", colors=COLOURS, ax=plt.subplots(figsize=(9, 9))[1])
    assert_own_colours(ax, zones.iloc[1:])
    assert notes(ax) == [f"Not shown: {zones.index[0]} (no geometry)"] and len(ax.collections) == 3
