"""BLAS threads, and tasks on joblib whose results do not depend on the number of workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

from ._messages import showing_progress, track

Result = TypeVar("Result")

_SMALL_PANEL = 100_000
_lock = threading.Lock()
_limits: list[Any] = []  # one for each call that now holds BLAS to one thread


def parallel_map(
    task: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> list[Result]:
    """Run `task` on each item, in order, on joblib's active backend."""
    from joblib import Parallel, delayed

    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend hands back all results at once
        pool = Parallel(n_jobs=n_jobs)
    with showing_progress(progress):
        results = pool(delayed(_on_one_thread)(task, item) for item in items)
        return list(track(results, label, len(items)))


def threads_for(cells: int) -> AbstractContextManager[Any]:
    """Hold BLAS to one thread on a small panel, where waking others costs more than it saves."""
    return one_thread() if cells < _SMALL_PANEL else nullcontext()


def _on_one_thread(task: Callable[[Any], Result], item: Any) -> Result:
    with one_thread(), showing_progress(False):
        return task(item)


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last call to leave lifts that of the first."""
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
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
