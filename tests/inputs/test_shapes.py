"""Neighbours and distances from shapes as they are really drawn."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph

import pysal_flowcount as fc
from pysal_flowcount.inputs.weights import aligned

from ..regions import region
from .test_flows import distances


def links(zones, **options):
    return aligned(fc.weights.default(zones, **options), zones.index).toarray()


def cells(step, decimals):
    """Boxes about centres that were rounded."""
    x, y = (
        np.round(start + step * each, decimals)
        for start, each in zip((139.1, 35.2), np.divmod(np.arange(144), 12), strict=True)
    )
    return gpd.GeoDataFrame(geometry=shapely.box(x - step / 2, y - step / 2, x + step / 2, y + step / 2), crs=4326)


@pytest.mark.parametrize(("step", "decimals"), [(0.1, 12), (1 / 120, 6), (1 / 120, 4), (1 / 3, 3)])
def test_a_grid_with_rounded_coordinates_is_a_queens_grid(step, decimals):
    places = np.array(np.divmod(np.arange(144), 12)).T
    assert (links(cells(step, decimals)) == (np.abs(places[:, None] - places).max(axis=2) == 1)).all()


@pytest.mark.parametrize("change", [-0.05, 0.05])
def test_borders_that_overlap_or_fall_just_short(change):
    zones = region(40)
    redrawn = zones.set_geometry(zones.buffer(change, join_style="mitre"))
    assert (links(redrawn) == links(zones)).all()


def test_tokyo_gains_the_borders_without_a_shared_vertex_and_strict_does_not():
    tokyo = fc.datasets.tokyo_mortality()
    touching = aligned(Graph.build_fuzzy_contiguity(tokyo), tokyo.index).toarray()
    queen = aligned(Graph.build_contiguity(tokyo, rook=False), tokyo.index).toarray()
    assert (links(tokyo) >= touching).all() and links(tokyo).sum() < 1.04 * touching.sum()
    with pytest.warns(fc.IslandWarning, match="separate pieces"):
        strict = links(tokyo, strict=True)
    assert (strict >= queen).all() and strict.sum() - queen.sum() <= 2 * np.sum(~queen.any(axis=1))
    assert not shapely.is_prepared(np.asarray(tokyo.geometry.array)).any()


def test_a_narrow_strait_is_no_border_and_pieces_are_reported():
    land = [shapely.box(0, 0, 10, 10), shapely.Polygon([(10, 0), (20, 5), (10, 10)])]
    across = [shapely.Polygon([(30, 0), (20.05, 5), (30, 10)]), shapely.box(30, 0, 40, 10), shapely.box(40, 0, 50, 10)]
    with pytest.warns(fc.IslandWarning, match=r"2 separate pieces.*'a'"):
        assert links(gpd.GeoDataFrame(index=list("abcde"), geometry=land + across))[1, 2] == 0


@pytest.mark.parametrize("as_points", [False, True])
def test_copies_of_a_shape_are_reported(as_points):
    zones = region(12)
    panel = pd.concat([zones, zones], ignore_index=True)
    with pytest.warns(fc.DataWarning, match=r"12 zone.*same shape.*panel"):
        fc.weights.default(panel.set_geometry(panel.centroid) if as_points else panel)


def test_two_halves_of_a_square_are_not_copies():
    halves = [shapely.Polygon([(0, 0), corner, (1, 1)]) for corner in ((1, 0), (0, 1))]
    assert links(gpd.GeoDataFrame(geometry=halves)).sum() == 2


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_point_without_coordinates_is_named(bad):
    points = gpd.GeoDataFrame(
        index=list("abcdef"), geometry=gpd.points_from_xy([0, 1, 2, 3, 4, bad], [1.0] * 6), crs=32654
    )
    for call in (fc.weights.default, fc.weights.inverse_distance):
        with pytest.raises(fc.InputError, match=r"NaN.*'f'"):
            call(points)


@pytest.mark.parametrize("crs", [4087, 6933, 3857, "EPSG:3395+5773", "ESRI:54009"])
def test_a_distorting_projection_is_measured_on_the_globe(crs):
    regions = fc.datasets.austria_migration()[0]
    with pytest.warns(fc.DataWarning, match="distorts these distances by up to"):
        assert distances(regions.to_crs(crs)) == pytest.approx(distances(regions), rel=1e-3)


@pytest.mark.parametrize("crs", [31287, 3035, 32633])
def test_a_fitting_projection_is_used_as_it_is(crs):
    regions = fc.datasets.austria_migration()[0].to_crs(crs)
    assert distances(regions)[0, 1] == pytest.approx(regions.centroid.iloc[0].distance(regions.centroid.iloc[1]) / 1000)
