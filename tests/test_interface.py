"""Programs written against a release keep working: its names, parameters and defaults are all still here."""

import json
from pathlib import Path

import pytest

from .interface import interface

RELEASED = json.loads((Path(__file__).parent / "reference" / "interface.json").read_text("utf-8"))


def is_kept(old, new):
    """A signature may gain only parameters that no existing call has to pass, or passes by position."""
    if not (isinstance(old, list) and isinstance(new, list)):
        return old == new
    before, after = ([each for each in listed if each.startswith("positional")] for listed in (old, new))
    added = set(new) - set(old)
    return (
        set(old) <= set(new)
        and after[: len(before)] == before
        and all("=" in each or each.startswith("var_") for each in added)
    )


def test_nothing_that_was_released_has_gone_or_changed():
    current = interface()
    assert len(RELEASED) > 400
    assert {name: current.get(name) for name, old in RELEASED.items() if not is_kept(old, current.get(name))} == {}


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        (["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2", "keyword_only d=3"], True),
        (["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2", "keyword_only d"], False),
        (["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=3"], False),
        (["positional_or_keyword a", "keyword_only b=1", "keyword_only c=2"], False),
        (["positional_or_keyword b=1", "positional_or_keyword a", "keyword_only c=2"], False),
        (["positional_or_keyword a", "positional_or_keyword b=1"], False),
        ("attribute", False),
        (None, False),
    ],
)
def test_the_guard_tells_an_addition_from_a_break(new, kept):
    assert is_kept(["positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"], new) == kept
