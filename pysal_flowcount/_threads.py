"""Sharing work on many small matrices among the cores, where BLAS's own threads would gain nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Answer = TypeVar("Answer")
_NUMBERS_IN_CACHE = 100_000
_MOST_THREADS = 8
_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


class _BlasLimit:
    """BLAS's setting is the whole process's, so the first of any overlapping fits sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = Lock(), 0, ExitStack()

    def __enter__(self) -> int:
        """How many threads are free for the caller's own use."""
        with self._lock:
            self._users += 1
            if self._users > 1:
                return 1
            blas = ThreadpoolController().select(user_api="blas")
            count = min([_MOST_THREADS, *(library["num_threads"] for library in blas.info())])
            self._restore.enter_context(blas.limit(limits=1))
            return count

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_blas_limit = _BlasLimit()


@contextmanager
def own_threads() -> Iterator[None]:
    """Within the block, `in_batches` has as many threads as BLAS was allowed, and BLAS has one."""
    with _blas_limit as count, ThreadPoolExecutor(count) as pool:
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
