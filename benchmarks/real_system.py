"""People and jobs in New York's counties, as two equations: python -m benchmarks.real_system FOLDER."""

from __future__ import annotations

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

import pysal_flowcount as fc

from .real_flows import load
from .report import command, print_setting, publish

EQUATIONS = "population ~ area_km2", "jobs ~ establishments"
CITY = ["36005", "36047", "36061", "36081", "36085"]
ESTIMATORS = [("2sgls", "classical"), ("3sls", "classical"), ("3sls", "HC3"), ("ml", "classical")]


def described(fit: fc.SimultaneousResult, zones: pd.DataFrame) -> dict[str, Any]:
    checks, row = fit.diagnostics(), dict[str, Any](converged=fit.converged)
    for response in ("population", "jobs"):
        row[f"rho_{response}"], row[f"std_error_{response}"] = (
            each[response, "rho"] for each in (fit.params, fit.std_errors)
        )
        with suppress(fc.InputError):  # an unstable system predicts nothing
            row[f"total_{response}"] = fit.predict()[response].sum() / zones[response].sum()
    return row | {"failed": "; ".join(" ".join(name) for name in checks.index[checks.failed])}


def main() -> None:
    parser = command(__doc__)
    parser.add_argument("folder", type=Path, help="holds new_york, with its jobs.csv")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fc.FlowcountWarning)
    print_setting()
    state, commutes, _ = load(options.folder, "new_york")
    state = state.join(pd.read_csv(options.folder / "new_york" / "jobs.csv", dtype={"id": str}, index_col="id"))
    state["area_km2"], rows = state.to_crs(5070).area / 1e6, []
    for name, zones in (("all 62", state), ("without the city", state.drop(CITY))):
        flows = fc.Flows.from_matrix(commutes.loc[zones.index, zones.index], zones)
        # Where each county's workers live, and, for want of shopping trips, where its residents work.
        shares = [fc.weights.flow_shares(flows, of=end) for end in ("destination", "origin")]
        for method, cov in ESTIMATORS:
            fit = fc.simultaneous(*EQUATIONS, zones, *shares, method=method, cov=cov)
            rows.append({"counties": name, "method": method, "cov": cov} | described(fit, zones))
    publish("system", [pd.DataFrame(rows)], options.output)


if __name__ == "__main__":
    main()
