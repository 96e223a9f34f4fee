"""Each model at ten times the observations of the bundled or usual data, and more, with its impacts."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pysal_flowcount as fc

from . import counts, gravity, samples
from .harness import Row, alone, measure


def _finish(fit: Any) -> Any:
    return fit.tidy(), fit.diagnostics(), fit.impacts(seed=0)


def on_flows(zones: Any, table: Any, w: Any, **options: Any) -> Any:
    return _finish(fc.gravity(gravity.FORMULA, fc.Flows(table, zones), w, **options))


def on_zones(frame: Any, w: Any) -> Any:
    return _finish(fc.count_lag(counts.FORMULA, frame, w, family="negbin"))


def linear(frame: Any, w: Any) -> Any:
    return _finish(fc.linear("z" + counts.FORMULA[1:], frame, w))


def clusters(frame: Any, w: Any) -> Any:
    return fc.clusters(frame.z, w, seed=0)


def system(frame: Any, first: Any, second: Any) -> Any:
    return _finish(fc.simultaneous("people ~ housing", "jobs ~ industry", frame, first, second))


def cells(n: int) -> tuple[Any, Any]:
    made = fc.simulate.esf_logit(n, seed=0)
    return made.formula, made.data


def logit(formula: str, frame: Any) -> Any:
    return _finish(fc.esf_logit(formula, frame, max_vectors=300))


def flow_file(n: int, folder: str) -> tuple[Path, Any]:
    zones, table, _ = samples.flows(n, "negbin")
    table.round(3).to_csv(path := Path(folder, "flows.csv"), index=False)
    return path, zones


def read(path: Path, zones: Any) -> Any:
    return fc.read_flows(path, zones).shape


def rows(data: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cases: list[tuple[str, Any, Any]] = [
            ("Gaussian gravity, 1,000 zones", partial(samples.flows, 1000), on_flows),
            (
                "Negative binomial gravity, 500 zones",
                partial(samples.flows, 500, "negbin"),
                partial(on_flows, family="negbin"),
            ),
            ("Negative binomial lag, 30,000 zones", partial(samples.zones, 30_000), on_zones),
            ("Linear lag, 30,000 zones", partial(samples.zones, 30_000), linear),
            ("2SGLS, 30,000 zones", partial(samples.system, 30_000), system),
            ("`esf_logit`, 75,000 cells, 300 vectors", partial(cells, 75_000), logit),
        ]
        for task, prepare, work in cases:
            yield alone(f"{task}, with diagnostics and impacts", measure(prepare, work, 1))
        yield alone("Local Moran, 30,000 zones", measure(partial(samples.zones, 30_000), clusters))
        yield alone("`read_flows`, CSV of 4 million rows", measure(partial(flow_file, 2000, folder), read, 1))
