"""Printing results as Markdown."""

from __future__ import annotations

import os
import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from typing import Any


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Rows are printed as they arrive."""
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def print_setting(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", *packages))
    print(f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, {versions}")


def rejected(fit: Any, draws: int, smoothness: float) -> str:
    """The percentage of a fit's placebo tests that reject."""
    found = fit.placebo(draws, smoothness=smoothness, seed=0, n_jobs=-1, progress=False)
    failed = draws - found.draws.min()
    return f"{100 * found.rejected.mean():.1f}" + (f" ({failed} not converged)" if failed else "")
