"""Impacts of a spreg model at size, and the cost of importing."""

from __future__ import annotations

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pysal_flowcount as fc

from . import samples
from .harness import Cost, Row, alone, beside, measure


def spreg_fit(n: int) -> tuple[Any, Any]:
    import spreg
    from libpysal.weights import W

    frame, matrix = samples.zones(n)
    w = W.from_sparse(matrix)
    with contextlib.redirect_stdout(None):
        return spreg.GM_Lag(frame[["z"]].to_numpy(), frame.filter(like="x").to_numpy(), w=w, spat_impacts=None), w


def impacts(model: Any, w: Any) -> Any:
    return fc.impacts(model, w, seed=0, progress=False)


def import_cost(modules: str) -> Cost:
    code = (
        f"import time; start = time.perf_counter(); import {modules}; print(time.perf_counter() - start); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    runs = sorted([*map(float, subprocess.check_output([sys.executable, "-c", code]).split())] for _ in range(9))
    seconds, kilobytes = runs[4]
    return Cost(seconds, kilobytes * 1024 / 1e9, 0.0)


def rows(data: Path | None) -> Iterator[Row]:
    yield alone("Impacts of spreg's `GM_Lag`, 25,000 zones, 1,000 draws", measure(partial(spreg_fit, 25_000), impacts))
    both, base = import_cost("geopandas, pysal_flowcount"), import_cost("geopandas")
    yield beside(
        "Importing it with geopandas", both._replace(extra=both.peak - base.peak), "geopandas alone", base, 1.2
    )
