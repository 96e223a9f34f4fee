"""Printing a study's tables, and keeping them as CSV."""

from __future__ import annotations

import argparse
import os
import platform
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd


def command(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="keep the table there as CSV")
    return parser


def print_setting(*packages: str) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", *packages))
    print(f"{os.cpu_count()} cores ({platform.machine()}), Python {platform.python_version()}, {versions}")


def _replace_rows(path: Path, part: pd.DataFrame) -> None:
    key = part.columns[0]
    if path.exists():
        kept = pd.read_csv(path)
        part = pd.concat([kept[~kept[key].isin(part[key])], part])
    part.sort_values(key, kind="stable").to_csv(path, index=False, float_format="%.5g")


def publish(name: str, parts: Iterable[pd.DataFrame], folder: Path | None) -> None:
    """Print each part as it arrives. In the file it replaces the rows that share its first column, and no others."""
    for part in parts:
        if part.empty:
            continue
        print(f"\n{part.to_string(index=False, na_rep='', float_format='{:.4g}'.format)}", flush=True)
        if folder is not None:
            folder.mkdir(parents=True, exist_ok=True)
            _replace_rows(folder / f"{name}.csv", part)


def placebo_row(fit: Any, draws: int, smoothness: float) -> dict[str, Any]:
    found = fit.placebo(draws, smoothness=smoothness, seed=0, n_jobs=-1, progress=False)
    return {
        "fails_a_check": bool(fit.diagnostics().failed.any()),
        "draws": draws,
        "unconverged": draws - found.draws.min(),
        "rejected": found.rejected.mean(),
    }
