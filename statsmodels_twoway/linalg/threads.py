"""Threads within a fit, and tasks on joblib. No result depends on the number of workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from ..messages import holding, showing_progress, track

Result = TypeVar("Result")

_SMALL_PANEL = 80_000  # cells
_helpers: ContextVar[ThreadPoolExecutor | None] = ContextVar("helpers", default=None)
_lock = threading.Lock()
_limits: list[Any] = []  # one for each call that now holds BLAS to one thread


def run_tasks(
    task: Callable[[Any], Result],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Run `task` on each item, in order, on joblib's active backend.

    Each worker uses one thread. With no `n_jobs`, tasks that stay in the caller keep its helpers.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    # Larger arrays reach the workers through a file, whose removal can take a tenth of a second.
    options = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": "8M"}
    try:
        pool = Parallel(**options, return_as="generator")
    except ValueError:  # the multiprocessing backend hands back all results at once
        pool = Parallel(**options)
    # A progress bar needs short runs to move.
    runs = _runs(items, {None: 20, True: 100}.get(progress, 0), effective_n_jobs(n_jobs))
    with showing_progress(progress):
        results = pool(delayed(_run)(task, run, n_jobs is None) for run in runs)
        return list(track(chain.from_iterable(results), label, len(items)))


def _runs(items: Sequence[Any], fewest: int, workers: int) -> Iterator[Sequence[Any]]:
    """Cut the items into ever shorter runs: few are sent out, yet the workers end together."""
    while items:
        size = max(len(items) // max(2 * workers, fewest), 1)
        yield items[:size]
        items = items[size:]


def threads_for(cells: int, thin: bool = False) -> AbstractContextManager[Any]:
    """Choose the threads of a fit. On a small panel, waking others costs more than it saves.

    `thin` says that its matrix products are too thin for BLAS to share out. The threads that BLAS
    may use then go to `parallel_map` instead.
    """
    if cells < _SMALL_PANEL:
        return _one_thread()
    return _own_threads() if thin and _helpers.get() is None else nullcontext()


def parallel_map(function: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    """Map over independent pieces of array work, side by side if `threads_for` allows."""
    items, helpers = list(items), _helpers.get()
    if helpers is None or len(items) < 2:
        return [function(item) for item in items]
    # The helpers start from the last item. The caller takes whatever they have not begun, so it
    # never waits for a free thread, and calls may nest.
    futures = [helpers.submit(copy_context().run, function, item) for item in items[::-1]][::-1]
    own = {at: function(items[at]) for at, future in enumerate(futures) if future.cancel()}
    return [own[at] if at in own else future.result() for at, future in enumerate(futures)]


@contextmanager
def _own_threads() -> Iterator[None]:
    pools = _thread_pools().select(user_api="blas").info()
    count = min((pool["num_threads"] for pool in pools), default=1)
    helpers = ThreadPoolExecutor(count - 1) if count > 1 else nullcontext()
    with helpers as pool, holding(_helpers, pool), _one_thread():
        yield


def _run(task: Callable[[Any], Result], run: Sequence[Any], with_help: bool) -> list[Result]:
    with (
        holding(_helpers, _helpers.get() if with_help else None),
        _one_thread(),
        showing_progress(False),
    ):
        return [task(item) for item in run]


@contextmanager
def _one_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last call to leave lifts that of the first."""
    _keep_freed_memory()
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
def _keep_freed_memory() -> None:
    """Free one large block, which is never touched, so that later temporaries reuse their memory.

    glibc hands freed memory back to the system until it has seen a block this large go. In a fresh
    process, such as a worker, fetching it again can take a third of the time.
    """
    np.empty(4_000_000)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
