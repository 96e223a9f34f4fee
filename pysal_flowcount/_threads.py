"""Sharing work on many small matrices among the cores, where BLAS's own threads would gain nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Answer = TypeVar("Answer")
_NUMBERS_IN_CACHE = 100_000
_MOST_THREADS = 8
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def own_threads() -> Iterator[None]:
    """Within the block, `in_batches` has as many threads as BLAS was allowed, and BLAS has one."""
    blas = ThreadpoolController().select(user_api="blas")
    count = min([_MOST_THREADS, *(library["num_threads"] for library in blas.info())])
    with blas.limit(limits=1), ThreadPoolExecutor(count) as pool:
        token = _pool.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _pool.reset(token)


def in_batches(work: Callable[[slice], Answer], items: int, size: int) -> list[Answer]:
    """Do `work` on slices of some items of `size` numbers each. The slices do not depend on the cores."""
    step = max(1, _NUMBERS_IN_CACHE // size)
    batches, pool = [slice(start, start + step) for start in range(0, items, step)], _pool.get()
    return list(map(work, batches) if pool is None or len(batches) == 1 else pool.map(work, batches))
