"""Run the simulation study: python -m benchmarks.coverage [WORD ...] [--draws N] [--jobs N] [--output FOLDER]."""

from __future__ import annotations

from ..report import print_setting, publish
from .designs import DESIGNS
from .study import chosen_worlds, run

if __name__ == "__main__":
    worlds, options = chosen_worlds(__doc__, DESIGNS)
    print_setting("spreg")
    publish("coverage", (run(world, options.draws, options.jobs) for world in worlds), options.output)
