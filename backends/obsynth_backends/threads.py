"""BLAS threads. NumPy, SciPy and slycot each bring a pool, and idle pools spin against each other.

So a solve runs on one thread, and takes the caller's threads back only for large kernels.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_users = 0
_original: list[tuple[Any, int]] = []


@cache
def _pools(_with_slycot: bool) -> list[Any]:
    import scipy.linalg  # noqa: F401  (its pool exists only once it is loaded)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply(*, original: bool) -> None:
    for pool, count in _original:
        pool.set_num_threads(count if original else 1)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit every pool to one thread. The last of any concurrent solves restores them."""
    global _users
    with _lock:
        _users += 1
        if _users == 1:
            _original[:] = [(pool, pool.num_threads) for pool in _pools("slycot" in sys.modules)]
            _apply(original=False)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _apply(original=True)


@contextmanager
def callers_threads(worthwhile: bool) -> Iterator[None]:
    """Inside `one_thread`, give a stretch that stays in one library the caller's threads."""
    if worthwhile:
        _apply(original=True)
    try:
        yield
    finally:
        if worthwhile:
            _apply(original=False)
