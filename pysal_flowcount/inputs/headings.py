"""The words that head origins and destinations, in files and on the axes of a matrix."""

from __future__ import annotations

ORIGIN_WORDS = ("origin", "orig", "from", "source", "o", "発地", "出発地", "起点", "移動前の住所地")
DESTINATION_WORDS = (
    "destination",
    "dest",
    "to",
    "target",
    "d",
    "着地",
    "到着地",
    "目的地",
    "終点",
    "移動後の住所地",
)


def are_reversed(rows: object, columns: object) -> bool:
    """Whether a matrix's rows are named for destinations, and its columns for origins."""
    # Only these two stems are safe to match by their start: "to" would also match "town".
    origin, destination = ORIGIN_WORDS[1], DESTINATION_WORDS[1]
    return str(rows).lower().startswith(destination) and str(columns).lower().startswith(origin)
