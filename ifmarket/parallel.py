"""Work spread over any `concurrent.futures.Executor`, with answers that do not depend on the workers."""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from ifmarket.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")
Progress = Callable[[str, int, int], None]


def each(
    work: Callable[[Task], Answer],
    tasks: Sequence[Task],
    executor: Executor | None = None,
    progress: Progress | None = None,
    title: str = "",
) -> Iterator[Answer]:
    """Yield `work(task)` in the order of the tasks. If workers die, what they had not finished is done here."""
    futures: list[Future[Answer]] = []
    try:
        try:
            for task in tasks if executor is not None and len(tasks) > 1 else ():
                futures.append(executor.submit(work, task))  # type: ignore[union-attr]
        except BrokenExecutor:
            _warn_of_loss()
        for k, task in enumerate(tasks):
            if progress:
                progress(title, k, len(tasks))
            yield _collect(futures[k], work, task) if k < len(futures) else work(task)
        if progress:
            progress(title, len(tasks), len(tasks))
    finally:
        for future in futures:
            future.cancel()


def _collect(future: "Future[Answer]", work: Callable[[Task], Answer], task: Task) -> Answer:
    try:
        return future.result()
    except Exception as error:
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":  # the latter is Dask's
            raise
    _warn_of_loss()
    return work(task)


def _warn_of_loss() -> None:
    warnings.warn("A worker died. Its unfinished work is being done in the main process.", RuntimeWarning, stacklevel=1)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def workers(jobs: int = 1, scheduler: str | None = None) -> Iterator[Executor | None]:
    """An executor of `jobs` local processes, or of the Dask cluster at `scheduler`. One job needs none."""
    if jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}.")
    if scheduler:
        with _dask_client(scheduler) as client:
            yield client.get_executor(pure=False)
    elif jobs == 1:
        yield None
    else:
        # Each worker has one core to itself, so threads within it would only compete.
        added = [name for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS") if name not in os.environ]
        os.environ.update(dict.fromkeys(added, "1"))
        # A forked child can hang in HiGHS, so workers are spawned.
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_ignore_interrupts)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
            for name in added:
                del os.environ[name]


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install it: pip install distributed") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
