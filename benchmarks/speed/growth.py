"""How the time of counts with correlated errors on flows grows with the zones."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from .correlated import COUNTS, ours, simulated
from .harness import Row, alone, measure, within


def rows(data: Path | None) -> Iterator[Row]:
    for zones in (100, 250, 500, 1000):
        sample = partial(simulated, zones, family="poisson", beta=(2.5, 0.5, 0.4, -0.6))
        cost = measure(sample, partial(ours, **COUNTS), 1)
        task = f"Correlated Poisson gravity, {zones:,} zones, with the unit chosen"
        yield within(task, cost, 4) if zones == 1000 else alone(task, cost)
