import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import pysal_flowcount as fc
from pysal_flowcount.plot._arrows import HalfArrows

from ..regions import long_table
from .test_plots import TABLE, ZONES, legend_of

BETWEEN = TABLE[TABLE.origin != TABLE.destination]


def arrows_of(ax):
    return next(layer for layer in ax.collections if isinstance(layer, HalfArrows))


def test_arrows_are_the_largest_flows_and_keep_to_the_right():
    ax = fc.plot.flows(fc.Flows(TABLE, ZONES), top=7, inset=False)
    arrows, largest = arrows_of(ax), BETWEEN.nlargest(7, "flow")
    assert arrows.widths[::-1] / 5 == pytest.approx((largest.flow / largest.flow.max()).to_numpy())
    ax.figure.draw_without_rendering()
    start, end = ax.transData.transform(ZONES.centroid.get_coordinates().loc[largest.iloc[0, :2]]) @ [1, 1j]
    corners = (arrows.get_paths()[-1].vertices[:5] @ [1, 1j] - start) / (end - start)
    assert (corners.imag < 0).all() and 0.85 < corners.real.max() < 1 and corners.real[corners.imag.argmin()] > 0.45
    assert "Largest 7" in ax.get_title()


def test_circles_have_the_areas_of_the_flows_within_zones():
    table = TABLE.assign(flow=np.arange(2025) % 7 + 1)
    ax = fc.plot.flows(fc.Flows(table, ZONES), inset=False)
    within = table[table.origin == table.destination].set_index("origin").flow[ZONES.index]
    areas = next(layer for layer in ax.collections if len(layer.get_offsets()) == 45).get_sizes()
    assert areas / areas.max() == pytest.approx(within.to_numpy() / 7)
    assert all(label.split()[0].isdigit() for label in legend_of(ax))
    assert not any("within" in label for label in legend_of(fc.plot.flows(fc.Flows(table, ZONES), within=False)))


def test_short_heavy_flows_are_enlarged_and_none_is_lost():
    places = np.vstack([np.random.default_rng(0).uniform(0, 1e5, (20, 2)), 5e4 + 900 * np.eye(3, 2)])
    zones, values = gpd.GeoDataFrame(geometry=shapely.points(places), crs=32654), np.ones((23, 23))
    values[20:, 20:], values[0, 1] = 100, 50
    ax = fc.plot.flows(fc.Flows.from_matrix(values, zones), top=7)
    (inset,) = ax.child_axes
    assert [len(arrows_of(each).widths) for each in (ax, inset)] == [1, 6] and np.ptp(inset.get_xlim()) < 3000


def test_lines_run_from_origin_to_destination_and_export(tmp_path):
    table = TABLE.assign(flow=TABLE.flow.where(np.arange(2025) % 3 > 0))
    lines = fc.Flows(table.sample(frac=1, random_state=0), ZONES).lines()
    expected = table[(table.origin != table.destination) & (table.flow > 0)].sort_values(
        "flow", ascending=False, kind="stable"
    )
    pd.testing.assert_frame_equal(lines[list(expected)], expected.reset_index(drop=True), check_dtype=False)
    for at, side in enumerate(("origin", "destination")):
        assert (
            shapely.distance(
                shapely.get_point(lines.geometry.to_numpy(), at), ZONES.centroid[lines[side]].to_numpy()
            ).max()
            < 1e-6
        )
    lines.to_file(tmp_path / "lines.gpkg")
    assert gpd.read_file(tmp_path / "lines.gpkg").crs == ZONES.crs
    assert fc.Flows(table, ZONES).lines(5).equals(lines.head(5))


def test_lines_between_two_layers_take_the_short_way_round():
    ports = [
        gpd.GeoDataFrame(index=[name], geometry=[shapely.Point(x, 0)], crs=4326)
        for name, x in (("a", 170), ("b", -170))
    ]
    flows = fc.Flows(long_table(ports[0], ports[1], flow=[3]), ports[0], destinations=ports[1].to_crs(3857))
    assert flows.lines().get_coordinates().x.tolist() == pytest.approx([170, 190])
    with pytest.raises(fc.InputError, match="top"):
        flows.lines(0)


def test_losses_are_drawn_if_signed_and_named_if_not():
    flows = fc.Flows(TABLE, ZONES)
    change = flows.matrix().stack() * 0 + 1.0
    change.iloc[1] = -50
    with pytest.warns(fc.DataWarning, match="signed=True"):
        note = fc.plot.flows(flows, change, inset=False).texts[0].get_text()
    assert note == "Negative values, down to \N{MINUS SIGN}50, are not shown"
    arrows = arrows_of(fc.plot.flows(flows, change, signed=True, inset=False))
    red, _, blue, _ = arrows.get_facecolor().T
    assert arrows.widths[-1] == 5 and blue[-1] > red[-1] and (red > blue)[:-1].all()


def test_a_ring_and_its_city_have_their_own_ends_whatever_their_geometry_is_called():
    city = shapely.box(4, 4, 6, 6)
    ring = gpd.GeoDataFrame(index=["ring"], geometry=[shapely.box(0, 0, 10, 10) - city], crs=32654)
    middle = gpd.GeoDataFrame(index=["city"], geometry=[city], crs=32654).rename_geometry("geom")
    flows = fc.Flows.from_matrix([[5.0]], ring, destinations=middle)
    start, end = shapely.points(arrows_of(fc.plot.flows(flows)).ends[0])
    assert start.within(ring.geometry.iloc[0]) and end.within(city)


def test_signed_changes_within_zones_are_circles_in_two_colours():
    flows = fc.simulate.gravity(25, family="poisson", seed=0).data
    change, (a, b, c) = 0.0 * flows.matrix().stack(), flows.zones.index[[0, 7, 12]]
    change[a, b], change[a, a], change[c, c] = 10, 20, -80
    ax = fc.plot.flows(flows, change, signed=True)
    (circles,) = (each for each in ax.collections if len(each.get_offsets()) == 2)
    gain, loss = circles.get_edgecolors()
    assert circles.get_sizes()[1] == 4 * circles.get_sizes()[0] and gain[0] > gain[2] and loss[0] < loss[2]
    assert [text.get_text() for text in ax.get_legend().get_texts()][-2:] == ["20 within", "\N{MINUS SIGN}50 within"]
