"""Run the speed benchmarks: python -m benchmarks.speed [GROUP ...] [--data FOLDER]."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..report import print_setting, print_table
from . import checks, correlated, counts, gravity, logit, simultaneous, sizes, workflow, zones
from .harness import HEADINGS

GROUPS = {
    module.__name__.rpartition(".")[2]: module
    for module in (gravity, correlated, counts, zones, simultaneous, logit, checks, workflow, sizes)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"some of {', '.join(GROUPS)}; all by default")
    parser.add_argument(
        "--data", type=Path, help="holds us_counties, sibuyan and plum_island; without it they are skipped"
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown groups: {', '.join(unknown)}")
    print_setting("statsmodels", "linearmodels", "scikit-learn", "pyfixest", "spint", "spreg")
    print_table(HEADINGS, (row for name in options.groups or GROUPS for row in GROUPS[name].rows(options.data)))


if __name__ == "__main__":
    main()
