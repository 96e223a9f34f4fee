"""Maps and scatterplots. Each function takes `ax=`, returns it, and never calls `show()`."""

from .choropleths import choropleth
from .cluster_maps import clusters
from .flow_lines import flows
from .scatter import moran_scatter

__all__ = ["choropleth", "clusters", "flows", "moran_scatter"]
