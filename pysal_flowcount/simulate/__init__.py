"""Simulated data with known parameters, for trying the models and testing them.

Each function takes `zones`: a number of square cells of 10 km, or a GeoDataFrame of your own.
"""

from ._flows import gravity
from ._panels import panel_gravity
from ._shared import Simulated
from ._zones import count_lag, esf_logit, simultaneous

__all__ = ["Simulated", "count_lag", "esf_logit", "gravity", "panel_gravity", "simultaneous"]
