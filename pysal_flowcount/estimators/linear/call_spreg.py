"""Calling spreg safely."""

from __future__ import annotations

import builtins
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from scipy import sparse

from ...algebra import Array
from ...algebra.zones.lag import factorise
from ...errors import InputError, filtered

_one_at_a_time = threading.Lock()


def _solved(w: Any, data: Array, scalar: float, post_multiply: bool = False, **_: Any) -> Array:
    """What spreg's power series approximates. The series gives up on large values and on zones with many links."""
    matrix = w if sparse.issparse(w) else w.sparse
    solution = factorise(sparse.eye_array(len(data)) - scalar * sparse.csr_array(matrix))(data, post_multiply)
    return solution.T if post_multiply else solution


def _in_this_thread(ours: Callable[..., Any], theirs: Callable[..., Any]) -> Callable[..., Any]:
    thread = threading.get_ident()
    return lambda *args, **options: (ours if threading.get_ident() == thread else theirs)(*args, **options)


@contextmanager
def _exact_and_silent(spreg: Any) -> Iterator[None]:
    """Swap two names in spreg's own modules. Other threads get what they always did, and keep their output."""
    quiet = _in_this_thread(lambda *_, **__: None, builtins.print)
    with _one_at_a_time, ExitStack() as stack:
        exact = _in_this_thread(_solved, spreg.utils.power_expansion)
        stack.enter_context(mock.patch.object(spreg.utils, "power_expansion", exact))
        for name, module in list(sys.modules.items()):
            if name.startswith("spreg.") and "print" not in vars(module):
                vars(module)["print"] = quiet
                stack.callback(vars(module).pop, "print")
        yield


def call_spreg(estimator: str, y: Array, x: Array, **options: Any) -> Any:
    """spreg's result, without its printing. `x` has no constant."""
    import spreg

    with _exact_and_silent(spreg), filtered("ignore"):  # what matters is reported from the estimates
        try:
            return getattr(spreg, estimator)(y[:, None].copy(), x.copy(), **options)
        except Exception as error:  # spreg raises the base class
            raise InputError(f"spreg could not fit this model: {error} Try another method or other weights.") from error
