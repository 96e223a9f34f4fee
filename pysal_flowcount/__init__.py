"""Spatial models for flows, counts, simultaneous equations and classes, on GeoDataFrames.

The names in `__all__` are the public interface. Each is loaded on first use, so that importing the
package costs little more than importing pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import accessor  # noqa: F401  (registers gdf.flowcount)
from .errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    FlowcountWarning,
    InferenceWarning,
    InputError,
    IslandWarning,
    SeparationWarning,
)

if TYPE_CHECKING:
    from . import arrays, datasets, plot, simulate, weights
    from .inference.comparison import compare
    from .inference.exploration import autocorrelation, clusters
    from .inference.native import impacts, plot_fit
    from .inputs.files import read_flows
    from .inputs.flows import Flows
    from .models.count_lag.entry import count_lag
    from .models.count_lag.result import CountLagResult
    from .models.esf_logit.entry import esf_logit
    from .models.esf_logit.result import ESFLogitResult
    from .models.esf_logit.vectors import MoranEigenvectors, moran_eigenvectors
    from .models.gravity.entry import LAGS, gravity
    from .models.gravity.result import GravityResult
    from .models.linear.entry import linear
    from .models.linear.result import LinearResult
    from .models.simultaneous.entry import simultaneous
    from .models.simultaneous.result import SimultaneousResult

__version__ = "0.1.0"

__all__ = [
    "LAGS",
    "BoundaryWarning",
    "ConvergenceWarning",
    "CountLagResult",
    "DataWarning",
    "ESFLogitResult",
    "FlowcountWarning",
    "Flows",
    "GravityResult",
    "InferenceWarning",
    "InputError",
    "IslandWarning",
    "LinearResult",
    "MoranEigenvectors",
    "SeparationWarning",
    "SimultaneousResult",
    "arrays",
    "autocorrelation",
    "clusters",
    "compare",
    "count_lag",
    "datasets",
    "esf_logit",
    "gravity",
    "impacts",
    "linear",
    "moran_eigenvectors",
    "plot",
    "plot_fit",
    "read_flows",
    "simulate",
    "simultaneous",
    "weights",
]

_HOMES = {
    "inference.comparison": ["compare"],
    "inference.exploration": ["autocorrelation", "clusters"],
    "inference.native": ["impacts", "plot_fit"],
    "inputs.files": ["read_flows"],
    "inputs.flows": ["Flows"],
    "models.count_lag.entry": ["count_lag"],
    "models.count_lag.result": ["CountLagResult"],
    "models.esf_logit.entry": ["esf_logit"],
    "models.esf_logit.result": ["ESFLogitResult"],
    "models.esf_logit.vectors": ["MoranEigenvectors", "moran_eigenvectors"],
    "models.gravity.entry": ["LAGS", "gravity"],
    "models.gravity.result": ["GravityResult"],
    "models.linear.entry": ["linear"],
    "models.linear.result": ["LinearResult"],
    "models.simultaneous.entry": ["simultaneous"],
    "models.simultaneous.result": ["SimultaneousResult"],
}


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    found = import_module(f".{home or name}", __name__)
    globals()[name] = found if home is None else getattr(found, name)
    return globals()[name]


if not TYPE_CHECKING:  # a type checker should still reject unknown names
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
