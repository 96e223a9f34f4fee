"""Zones across the 180th meridian, or cut along it, against the same zones in a CRS that has no seam there."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely

import pysal_flowcount as fc

CELLS = [shapely.box(x, y, x + 1, y + 1) for x in np.arange(-2.5, 2) for y in (-17, -16)]
RING = shapely.box(-0.3, -14.8, 0.4, -14.2)
ZONES = [*CELLS, shapely.box(-1.5, -15, 1.5, -14).difference(RING), RING]


def layer(shapes, crs=4326):
    return gpd.GeoDataFrame(geometry=list(shapes), index=[f"z{at}" for at in range(len(shapes))], crs=crs)


def moved(shape, by):
    return shapely.affinity.translate(shape, by)


def across(shape):
    return shapely.transform(moved(shape, 180), lambda xy: np.column_stack([(xy[:, 0] + 180) % 360 - 180, xy[:, 1]]))


def cut(shape):
    west, east = (shape & shapely.box(x, -90, x + 90, 90) for x in (-90, 0))
    return shapely.union_all([moved(part, by) for part, by in ((west, 180), (east, -180)) if part.area])


def links(zones):
    return fc.weights.default(zones).sparse.toarray()


def flows_of(zones):
    return fc.Flows.from_matrix(np.ones((len(zones),) * 2), zones)


@pytest.mark.parametrize("stored", [across, cut, lambda shape: moved(shape, 180)], ids=["across", "cut", "0 to 360"])
def test_neighbours_distances_and_lines_are_those_of_the_same_zones_at_greenwich(stored):
    there, here = layer(list(map(stored, ZONES))), layer(ZONES)
    before = there.copy()
    assert (links(there) == links(here)).all()
    assert flows_of(there).matrix("distance").to_numpy() == pytest.approx(flows_of(here).matrix("distance"), rel=2e-3)
    ends = flows_of(there).lines().get_coordinates()
    assert (np.abs(ends.x.abs() - 180) < 2.5).all() and ends.x.groupby(level=0).agg(np.ptp).max() < 5
    assert np.ptp(fc.plot.flows(flows_of(there), inset=False).get_xlim()) < 6
    assert there.geom_equals_exact(before, 0).all()


@pytest.mark.parametrize("crs", [4326, 3857])
def test_a_grid_round_the_world_closes(crs):
    cells = layer([shapely.box(x, 0, x + 30, 10) for x in range(-180, 180, 30)]).to_crs(crs)
    assert (links(cells).sum(axis=1) == 2).all()


@pytest.mark.parametrize("spacing", [5, 400])
def test_a_zone_over_half_the_globe_wide_keeps_its_middle(spacing):
    zones = layer([shapely.segmentize(shapely.box(-20, 0, 170, 60), spacing), shapely.Point(75, 25.66)])
    assert flows_of(zones).matrix("distance").iloc[0, 1] < 5


def test_a_zone_round_a_pole_is_left_whole():
    cap = shapely.segmentize(shapely.box(-180, -90, 180, -80), 400)
    zones = layer([cap, shapely.box(-10, -80, 0, -70), shapely.box(100, -80, 110, -70)])
    assert links(zones).tolist() == [[0, 1, 1], [1, 0, 0], [1, 0, 0]]


@pytest.mark.parametrize("dialect", ["WKT1_ESRI", "WKT1_GDAL", "WKT2_2019"])
def test_grads_are_known_by_their_size(dialect):
    cities = layer(shapely.points([2.35, 5.37], [48.85, 43.3]))
    in_grads = cities.to_crs(pyproj.CRS(4807).to_wkt(dialect))
    assert flows_of(in_grads).matrix("distance").to_numpy() == pytest.approx(
        flows_of(cities).matrix("distance"), abs=0.1
    )


def test_the_warning_about_pieces_counts_and_names_their_zones():
    left = np.r_[np.arange(6), 20, 21, 22, 40, 41]
    with pytest.warns(fc.IslandWarning, match="3 separate.* 5 zones: 'z6', 'z7', 'z8', 'z9', 'z10'"):
        links(layer(shapely.box(left, 0, left + 1, 1), 3857))


def test_a_region_that_a_projection_tears_is_measured_on_the_globe_and_its_map_says_so():
    zones = layer(list(map(cut, ZONES)))
    torn = zones.to_crs(3857)
    assert flows_of(torn).matrix("distance").to_numpy() == pytest.approx(flows_of(zones).matrix("distance"))
    assert flows_of(torn).lines().get_coordinates().x.groupby(level=0).agg(np.ptp).max() < 5
    for drawn, crs in ((torn, None), (zones, 3857)):
        with pytest.warns(fc.DataWarning, match="cuts the world open"):
            fc.plot.choropleth(drawn, range(len(ZONES)), crs=crs)
    assert np.ptp(fc.plot.choropleth(torn, range(len(ZONES)), crs=4326, extent="all").get_xlim()) < 6
    assert np.ptp(fc.plot.choropleth(zones, range(len(ZONES)), extent=(179, -18, -179, -15)).get_xlim()) < 2.5
