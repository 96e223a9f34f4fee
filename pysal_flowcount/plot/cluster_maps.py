"""Maps of local clusters."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from ..errors import InputError
from . import _shapes
from ._view import CRSLike, Extent, framed
from .choropleths import choropleth

# GeoDa's colours for local Moran and G*; the other classes borrow from the same family.
_COLOURS: dict[str, ColorType] = {
    "High-High": "#ff0000",
    "Low-Low": "#0000ff",
    "Low-High": "#9696ff",
    "High-Low": "#ff9696",
    "Other Positive": "#fddbc7",
    "Negative": "#67adc7",
    "Hot spot": "#ff0000",
    "Cold spot": "#0000ff",
    "Heterogeneous": "#ff0000",
    "Not significant": "#eeeeee",
    "Isolated": "#464646",
}
# Local Geary shows both of its main classes as positive association, in reds.
_GEARY = {"High-High": "#b2182b", "Low-Low": "#ef8a62"}


def clusters(
    zones: pd.DataFrame,
    table: pd.DataFrame | pd.Series | None = None,
    *,
    ax: Axes | None = None,
    title: str | None = None,
    extent: Extent = None,
    crs: CRSLike = None,
) -> Axes:
    """Map the classes that `pysal_flowcount.clusters` found, with the count of each in the legend.

    Parameters
    ----------
    zones : GeoDataFrame
        The zones to draw, indexed by id.
    table : DataFrame or Series, optional
        The result of `clusters`, matched by label. By default, the zones' own `cluster` column.
    ax : matplotlib Axes, optional
        Where to draw. By default, a new figure.
    title : str, optional
        The heading of the plot.
    extent, crs : optional
        As for `choropleth`.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import pysal_flowcount as fc
    >>> tokyo = fc.datasets.tokyo_mortality()
    >>> found = fc.clusters(tokyo.unemployment, fc.weights.default(tokyo), seed=0)
    >>> ax = fc.plot.clusters(tokyo, found)
    """
    table = zones if table is None else table
    if isinstance(table, pd.DataFrame) and "cluster" not in table:
        raise InputError("The table has no 'cluster' column. Pass the result of clusters(values, w).")
    classes = (table["cluster"] if isinstance(table, pd.DataFrame) else table).astype("category")
    counts = classes.value_counts(sort=False)
    colours = _COLOURS | (_GEARY if "Other Positive" in counts.index else {})
    colours["Not significant"] = _shapes.visible([colours["Not significant"]], framed(zones, "all")[0])[0]
    labels = {name: f"{name} ({count:,})" for name, count in counts.items()}
    palette = {text: colours[name] for name, text in labels.items() if name in colours}
    title = table.attrs.get("title", "Clusters") if title is None else title
    return choropleth(
        zones, classes.cat.rename_categories(labels), ax=ax, colors=palette, title=title, extent=extent, crs=crs
    )
