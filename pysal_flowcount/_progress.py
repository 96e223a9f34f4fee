"""A progress bar that appears only on work that has run for some seconds, and only where someone can watch it."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
_DELAY_SECONDS = 3.0
_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a log file, a pipe or nothing."""
    with suppress(AttributeError, ValueError):
        return type(sys.stderr).__module__.startswith(("ipykernel", "marimo")) or sys.stderr.isatty()
    return False


@contextmanager
def progress_bar(label: str, shown: bool) -> Iterator[None]:
    """Count the `tick` calls made inside the block."""
    is_drawn = shown and _is_watched()
    with tqdm(desc=label, unit=" steps", delay=_DELAY_SECONDS, leave=False) if is_drawn else nullcontext() as bar:
        token = _bar.set(bar)
        try:
            yield
        finally:
            _bar.reset(token)


def tick() -> None:
    """Report one step of work to the enclosing bar, if there is one."""
    if (bar := _bar.get()) is not None:
        bar.update()


def counting(items: Iterable[Item], total: int, label: str, shown: bool) -> Iterator[Item]:
    """The items, under a bar of their own, which the `tick` calls behind each one do not move."""
    is_drawn = shown and _is_watched()
    yield from tqdm(items, label, total, unit=" fits", delay=_DELAY_SECONDS, leave=False) if is_drawn else items


def counted(items: Iterable[Item]) -> Iterator[Item]:
    """The items, each reported as a step when it is taken."""
    for item in items:
        tick()
        yield item
