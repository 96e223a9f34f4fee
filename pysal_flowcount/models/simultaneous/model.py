"""Two simultaneous equations before they are fitted, all checked."""

from __future__ import annotations

from dataclasses import dataclass

from ...estimators.system.system import System
from ...inputs.formulas.zone_design import FittedZones, ZoneDesign

INSTRUMENTED = ("2sgls", "2sls", "3sls")


@dataclass(frozen=True, eq=False)
class SimultaneousModel:
    """`names` are the two responses'."""

    zones: FittedZones
    names: list[str]
    designs: list[ZoneDesign]
    system: System
    method: str
