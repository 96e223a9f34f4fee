"""Private numerical kernels on numpy and scipy. They know no model and no labels."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
