"""Conditional permutation tests: each zone keeps its value, and its neighbours are redrawn.

esda's own cannot be seeded for every statistic, and depends on the order of the zones.
"""

from __future__ import annotations

import numpy as np

from .._progress import tick
from ..algebra import Array, Sparse

_CELLS_AT_ONCE = 2_000_000


def neighbour_p_values(z: Array, weights: Sparse, squared_gaps: bool, permutations: int, seed: int | None) -> Array:
    """Nearer-tail p-values of each zone's weighted sum of neighbours, or of its squared gaps to them."""
    counts, rng = np.diff(weights.indptr), np.random.default_rng(seed)
    # Drawing ranks among the sorted values makes the result independent of order and of names.
    ordered = np.sort(z)
    own_rank = np.searchsorted(ordered, z)
    draws = np.array([rng.choice(len(z) - 1, counts.max(), replace=False) for _ in range(permutations)])
    p_values = np.full(len(z), np.nan)
    for count in np.unique(counts[counts > 0]):
        alike, picked = np.flatnonzero(counts == count), draws[:, :count]
        for zones in np.array_split(alike, min(len(alike), 1 + len(alike) * count * permutations // _CELLS_AT_ONCE)):
            tick()
            links = weights.indptr[zones, None] + np.arange(count)
            actual = z[weights.indices[links]]
            drawn = np.where(picked >= own_rank[zones, None, None], ordered[picked + 1], ordered[picked])
            if squared_gaps:
                actual, drawn = (actual - z[zones, None]) ** 2, (drawn - z[zones, None, None]) ** 2
            observed = (actual * weights.data[links]).sum(axis=1, keepdims=True)
            gaps = np.einsum("zpk,zk->zp", drawn, np.sort(weights.data[links], axis=1)) - observed
            # A tie counts against significance in either tail.
            tail = np.minimum((gaps >= -1e-10).sum(axis=1), (gaps <= 1e-10).sum(axis=1))
            p_values[zones] = (tail + 1) / (permutations + 1)
    return p_values
