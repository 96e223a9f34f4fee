"""Private numerical kernels on numpy and scipy. They know no model and no labels."""

from typing import Any, TypeAlias

from numpy.typing import NDArray
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = csr_array
# A matrix that is only multiplied with, in whichever storage is faster.
Operator: TypeAlias = Array | Sparse
