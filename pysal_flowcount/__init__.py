"""Spatial models for flows, counts, simultaneous equations and classes, on GeoDataFrames.

The names in `__all__` are the public interface. `__init__.pyi` lists them, and each is loaded on first use, so that
importing the package costs little more than importing pandas.
"""

import lazy_loader

from . import accessor  # noqa: F401  (registers gdf.flowcount)

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
