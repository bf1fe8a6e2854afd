"""BLAS threads, and tasks on joblib whose results do not depend on the number of workers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from ._messages import showing_progress, track

Result = TypeVar("Result")

_SMALL_PANEL = 100_000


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

    pool = Parallel(n_jobs=n_jobs, return_as="generator")
    # The outer limit restores the caller's threads even when workers share this process.
    with _thread_pools().limit(limits=1), showing_progress(progress):
        results = pool(delayed(_on_one_thread)(task, item) for item in items)
        return list(track(results, label, len(items)))


def threads_for(cells: int) -> AbstractContextManager[Any]:
    """Hold BLAS to one thread on a small panel, where waking others costs more than it saves."""
    return _thread_pools().limit(limits=1) if cells < _SMALL_PANEL else nullcontext()


def _on_one_thread(task: Callable[[Any], Result], item: Any) -> Result:
    with _thread_pools().limit(limits=1), showing_progress(False):
        return task(item)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
