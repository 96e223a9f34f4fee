"""Run the simulation study: python -m benchmarks.coverage [WORD ...] [--draws N] [--jobs N] [--output CSV]."""

from __future__ import annotations

import argparse
from collections.abc import Iterator

import pandas as pd

from ..report import print_setting, print_table
from .designs import DESIGNS
from .study import HEADINGS, run, summary_rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the worlds whose name holds one of these")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", help="write the figures of every parameter and impact to this file")
    options = parser.parse_args()
    worlds = [world for world in DESIGNS if any(word.lower() in world.lower() for word in options.words or [""])]
    if not worlds:
        parser.error(f"no world matches; they are: {'; '.join(DESIGNS)}")
    results = {}

    def rows() -> Iterator[list[str]]:
        for world in worlds:
            results[world] = run(world, options.draws, options.jobs)
            yield from summary_rows(world, results[world])

    print_setting("spreg")
    print_table(HEADINGS, rows())
    if options.output:
        pd.concat(results, names=["world"]).to_csv(options.output)


if __name__ == "__main__":
    main()
