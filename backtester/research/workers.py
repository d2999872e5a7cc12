"""Where tasks run: in this process, on the local cores, or on a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from backtester import __version__
from backtester.errors import BacktesterError

_Result = TypeVar("_Result")

_CONNECT_SECONDS = 10
_JOIN_SECONDS = 60
_RESTARTS = 3


class Workers:
    """This process alone. A task must depend on nothing but its arguments, as it may run twice."""

    count = 1

    def map(
        self, function: Callable[..., _Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        """The results in order. Other processes start at once, before any result is asked for."""
        return (function(*task) for task in tasks)

    def close(self) -> None:
        pass


@contextmanager
def open_workers(count: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """A Dask scheduler's workers; or `count` local processes, by default one for each core.

    Local processes are spawned, so a script needs the usual `if __name__ == "__main__":`.
    """
    if scheduler and count:
        raise BacktesterError("Give --workers or --scheduler, not both: a cluster has its own.")
    count = count or _cores()
    workers = _Dask(scheduler) if scheduler else _Processes(count) if count > 1 else Workers()
    try:
        yield workers
    finally:
        workers.close()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Processes(Workers):
    def __init__(self, count: int) -> None:
        self.count = count
        # The matrices are tiny: a BLAS thread pool in each process only adds contention.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        self._start()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._lifeline = context.Pipe(duplex=False)
        self._pool = ProcessPoolExecutor(self.count, context, _follow_parent, (self._lifeline[0],))

    def map(
        self, function: Callable[..., _Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        def submit(task: tuple[Any, ...]) -> Future[_Result]:
            try:
                return self._pool.submit(function, *task)
            except BrokenProcessPool as error:
                lost: Future[_Result] = Future()
                lost.set_exception(error)
                return lost

        def is_lost(future: Future[_Result]) -> bool:
            return isinstance(future.exception(), BrokenProcessPool)

        def results(futures: list[Future[_Result]]) -> Iterator[_Result]:
            for index in range(len(tasks)):
                restarts = 0
                while is_lost(futures[index]):
                    if (restarts := restarts + 1) > _RESTARTS:
                        raise BacktesterError(
                            "The worker processes keep dying, perhaps for want of memory. Try "
                            "fewer with --workers; with 1, the cause will show."
                        )
                    self.close()
                    self._start()
                    pending = zip(futures[index:], tasks[index:], strict=True)
                    futures[index:] = [
                        submit(task) if future.cancelled() or is_lost(future) else future
                        for future, task in pending
                    ]
                yield futures[index].result()

        return results(list(map(submit, tasks)))

    def close(self) -> None:
        self._lifeline[1].close()
        self._pool.shutdown()
        self._lifeline[0].close()


def _follow_parent(lifeline: Connection) -> None:
    """Exit as soon as the parent has finished, or has been interrupted or killed."""

    def wait() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


class _Dask(Workers):
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise BacktesterError(
                "--scheduler needs Dask. Install it with: pip install 'variance-backtester[dask]'"
            ) from None
        self._address = address
        connect: Any = distributed.Client
        try:
            self._client = connect(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise BacktesterError(
                f"No Dask scheduler answers at {address}: {str(error).rstrip('.')}. Give the "
                "address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from None
        try:
            self._client.wait_for_workers(1, timeout=_JOIN_SECONDS)
        except TimeoutError:
            self.close()
            raise BacktesterError(
                f"The Dask scheduler has no workers. Start some with `dask worker {address}`."
            ) from None

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(len(self._client.nthreads()), 1)

    def map(
        self, function: Callable[..., _Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[_Result]:
        # The scheduler keeps a task's arguments, so it can rerun whatever a dead worker held.
        # Scattered data would be lost with the worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            calls = [pickle.dumps((function, task)) for task in tasks]
            futures = self._client.map(_call, calls, version=__version__, pure=False)
        return map(self._result, futures)

    def _result(self, future: Any) -> Any:
        try:
            return pickle.loads(future.result())
        except BacktesterError:
            raise
        except Exception as error:
            raise BacktesterError(
                f"The Dask cluster at {self._address} failed a task: {type(error).__name__}: "
                f"{error}. Check that the scheduler and workers are up, with backtester installed."
            ) from None

    def close(self) -> None:
        self._client.close()


def _call(call: bytes, version: str) -> bytes:
    if version != __version__:
        raise BacktesterError(
            f"A Dask worker has backtester {__version__}, and this is {version}. Install the same."
        )
    function, task = pickle.loads(call)
    return pickle.dumps(function(*task))
