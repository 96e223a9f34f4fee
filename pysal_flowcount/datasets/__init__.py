"""Small real datasets that ship with the package. Loading one needs no network."""

from __future__ import annotations

from importlib.resources import files

import geopandas as gpd
import pandas as pd
import shapely

__all__ = ["austria_migration", "georgia_commuting", "japan_land_cover", "tokyo_mortality", "us_flights"]

_HALF_CELL = 0.025


def _table(name: str) -> pd.DataFrame:
    with (files(__name__) / "files" / f"{name}.csv.gz").open("rb") as stream:
        return pd.read_csv(stream, compression="gzip", dtype={"id": str, "origin": str, "destination": str})


def _zones(name: str, crs: int | None) -> gpd.GeoDataFrame:
    table = _table(name).set_index("id")
    return gpd.GeoDataFrame(table.drop(columns="geometry"), geometry=shapely.from_wkt(table.geometry), crs=crs)


def us_flights() -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
    """Flights in 2008 between the 48 contiguous US states.

    Flights are from the Bureau of Transportation Statistics. The populations are for 2016.

    Returns
    -------
    states : GeoDataFrame
        `name`, census `division` and `population`, indexed by postal code.
    trips : DataFrame
        `origin`, `destination` and `flights`. Pairs without flights have no row, so pass
        ``absent="zero"`` to `Flows`.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> states, trips = fc.datasets.us_flights()
    >>> fc.Flows(trips, states, absent="zero").shape
    (48, 48)
    """
    return _zones("us_states", 4326), _table("us_flights")


def austria_migration() -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
    """Migration in 2006 between the nine Austrian states, from the primer of PySAL's spint.

    Returns
    -------
    regions : GeoDataFrame
        `name`, `departures` and `arrivals` (the margins of the flows), indexed by NUTS 2 code.
    moves : DataFrame
        `origin`, `destination` and `flow`. Moves within a state were not recorded: the source
        has zeros there, and this table leaves them empty.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> regions, moves = fc.datasets.austria_migration()
    >>> len(regions), len(moves)
    (9, 81)
    """
    return _zones("austria_regions", 4258), _table("austria_flows")


def georgia_commuting() -> tuple[gpd.GeoDataFrame, pd.DataFrame]:
    """Commuting between the 159 counties of Georgia, from the US Census of 2000.

    Returns
    -------
    counties : GeoDataFrame
        `population` in 2000, and the percentages `rural_1990`, `graduates_1990` and `poverty_1990`,
        indexed by FIPS code.
    commutes : DataFrame
        `origin` (home), `destination` (work) and `commuters`, weighted up from the census's sample.
        Pairs without commuters have no row, so pass ``absent="zero"`` to `Flows`. Those who work in
        their own county are not listed, so the flows within zones are unobserved.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> counties, commutes = fc.datasets.georgia_commuting()
    >>> fc.Flows(commutes, counties, absent="zero").shape
    (159, 159)
    """
    return _zones("georgia_counties", 26916), _table("georgia_commutes")


def tokyo_mortality() -> gpd.GeoDataFrame:
    """Deaths at ages 25 to 64 in 1990 in 262 municipalities around Tokyo (Nakaya et al. 2005).

    Returns
    -------
    GeoDataFrame
        `name`, `deaths`, `expected` deaths, the `unemployment` rate in per cent, and the shares of
        `professionals`, `home_owners` and the `elderly`, indexed by municipal code.

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> int(fc.datasets.tokyo_mortality().deaths.sum())
    46163
    """
    return _zones("tokyo", 30166)


def japan_land_cover() -> gpd.GeoDataFrame:
    """Land cover of central Japan in 2019, in cells of 0.05 degrees, from NASA's MODIS MCD12C1.

    Returns
    -------
    GeoDataFrame
        `land_cover` in five classes, the cell's `lon` and `lat`, and its distances to the sea
        (`coast_km`) and to Tokyo Station (`tokyo_km`).

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> len(fc.datasets.japan_land_cover())
    7691
    """
    cells = _table("japan_land_cover")
    # Rounding makes neighbouring cells share their corners exactly.
    edges = [(cells[axis] + shift).round(2) for shift in (-_HALF_CELL, _HALF_CELL) for axis in ("lon", "lat")]
    return gpd.GeoDataFrame(cells, geometry=shapely.box(*edges), crs=4326)
