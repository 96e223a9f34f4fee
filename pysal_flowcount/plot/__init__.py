"""Maps and charts. Each function takes `ax=`, returns it, and never calls `show()`."""

from .annotations import scale_bar, zone_names
from .charts import estimates
from .choropleths import choropleth
from .cluster_maps import clusters
from .flow_lines import flows
from .scatter import moran_scatter

__all__ = ["choropleth", "clusters", "estimates", "flows", "moran_scatter", "scale_bar", "zone_names"]
