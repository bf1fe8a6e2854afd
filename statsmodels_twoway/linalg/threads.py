"""BLAS threads within a fit, and tasks on joblib. No result depends on the number of workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from ..messages import showing_progress, track

Result = TypeVar("Result")

_SMALL_PANEL = 80_000  # cells
_MANY_PERIODS = 150

_lock = threading.Lock()
_limits: list[Any] = []  # one for each call that now holds BLAS to one thread


def threads_for(shape: tuple[int, ...]) -> AbstractContextManager[None]:
    """Hold BLAS to one thread, unless the panel is large and has many periods.

    On thin matrices, waking other threads costs more than it saves.
    """
    _keep_freed_memory()
    is_wide = shape[0] * shape[1] >= _SMALL_PANEL and shape[1] >= _MANY_PERIODS
    return nullcontext() if is_wide else one_thread()


def run_tasks(
    task: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Run `task` on each item, in order, on joblib's active backend."""
    with showing_progress(progress):
        return Parallel(n_jobs)(delayed(_quietly)(task, item) for item in track(items, label))


def _quietly(task: Callable[[Any], Result], item: Any) -> Result:
    _keep_freed_memory()
    with showing_progress(False), one_thread():
        return task(item)


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, in a block or as a decorator.

    The limit holds for the whole process, so the last call to leave lifts that of the first.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _thread_pools().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses the memory of temporary arrays.

    Without this, fits of over half a million cells take 1.4 times as long.
    """
    np.empty(4_000_000)
