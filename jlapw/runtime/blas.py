"""BLAS on one thread, for a while. Its idle threads spin, and take the cores from XLA's and from the lanes."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  JAX takes LAPACK from it, so it must be loaded before the search
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users_counts: list[dict[Any, int]] = []  # one for each caller that is inside; the first holds the counts


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", None) == "openmp"


def _exchange_counts(counts: dict[Any, int]) -> dict[Any, int]:
    """Sets the threads of each library, and returns the earlier counts of those that changed."""
    earlier = {library: library.num_threads for library in counts}
    for library, count in counts.items():
        library.set_num_threads(count)
    # threadpoolctl lets no other thread change OpenBLAS until this one has left a `with` block.
    with _libraries().select(user_api=[]).limit(limits=None):
        return {library: count for library, count in earlier.items() if library.num_threads != count}


def keep_one_blas_thread() -> None:
    """For the rest of the process."""
    _exchange_counts(dict.fromkeys(_libraries().lib_controllers, 1))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Each thread restores a setting of its own. One of the whole process is restored by the last thread to leave."""
    own = {library: 1 for library in _libraries().lib_controllers if _is_per_thread(library)}
    shared = {library: 1 for library in _libraries().lib_controllers if library not in own}
    with _lock:
        own_counts = _exchange_counts(own)
        _users_counts.append({} if _users_counts else _exchange_counts(shared))
    try:
        yield
    finally:
        with _lock:
            _exchange_counts(own_counts | _users_counts.pop())
