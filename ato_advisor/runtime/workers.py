"""Spreads independent jobs over the local cores, or over a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, wait
from typing import ParamSpec, TypeVar

from ato_advisor.runtime.errors import RunError
from ato_advisor.runtime.garbage_collection import collect_seldom

_P = ParamSpec("_P")
_A = TypeVar("_A")
_T = TypeVar("_T")


_siblings = 1  # the processes that share the cores, this one included


def _start_worker(siblings: int) -> None:
    global _siblings
    _siblings = siblings
    collect_seldom()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent process handles Ctrl-C
    parent = multiprocessing.parent_process()
    assert parent is not None

    def outlive_no_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=outlive_no_parent, daemon=True).start()


@contextlib.contextmanager
def _on_cluster(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise RunError("--scheduler needs the extra `dask`") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # a plan is some megabytes, and a job takes far longer
        yield client.get_executor(pure=False)


class _Here(Executor):
    """Runs each job at once in this process. A separate process would only have to load the kernels again."""

    def submit(self, job: Callable[_P, _T], /, *args: _P.args, **kwargs: _P.kwargs) -> Future[_T]:
        future: Future[_T] = Future()
        future.set_result(job(*args, **kwargs))
        return future


def cores() -> int:
    """Returns the number of cores that are this process's share."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(count // _siblings, 1)


def in_threads(job: Callable[[_A], _T], cases: Sequence[_A]) -> list[_T]:
    """Runs jobs in threads that share their data.

    It suits jobs that spend their time in kernels that release the GIL.
    """
    if (count := min(len(cases), cores())) < 2:
        return [job(case) for case in cases]
    answers = [Future[_T]() for _ in cases]
    waiting = deque(zip(cases, answers, strict=True))

    def work() -> None:
        with contextlib.suppress(IndexError):  # none is left
            while True:
                case, answer = waiting.popleft()
                try:
                    answer.set_result(job(case))
                except BaseException as error:
                    answer.set_exception(error)

    # An executor's threads would outlast Ctrl-C, and a ThreadPool fails where /dev/shm is full or missing.
    try:
        for _ in range(count):
            threading.Thread(target=work, daemon=True).start()
        wait(answers)
    finally:
        waiting.clear()
    return [answer.result() for answer in answers]


def executor(
    workers: int | None, jobs: int, scheduler: str | None = None
) -> contextlib.AbstractContextManager[Executor]:
    count = min(workers or cores(), jobs)
    return _on_cluster(scheduler) if scheduler else on_cores(count) if count > 1 else _Here()


@contextlib.contextmanager
def on_cores(workers: int) -> Iterator[Executor]:
    before = set(multiprocessing.active_children())
    pool: Executor = _Here()
    with contextlib.suppress(OSError):  # a pool needs space in /dev/shm
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker, (workers,))
    try:
        yield pool
    except BaseException:
        for process in set(multiprocessing.active_children()) - before:
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
