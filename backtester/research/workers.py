"""Where tasks run: in this process, on the local cores, or on a Dask cluster."""

import gc
import multiprocessing
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, TypeVar
from uuid import uuid4

from backtester import __version__
from backtester.errors import BacktesterError
from backtester.research.task_reports import REPORT_SECONDS, run_reporting

_Result = TypeVar("_Result")

Tasks = Sequence[tuple[Any, ...]]
Watch = Callable[[float], None]
"""It hears how many of the tasks are done, with each one under way counted by its share."""

_CONNECT_SECONDS = 10
_JOIN_SECONDS = 60
_RESTARTS = 3


class _Shares:
    """What the tasks of one `map` have reported, under a `name` that no other has."""

    def __init__(self, watch: Watch | None) -> None:
        self.name, self._watch = uuid4().hex, watch
        self._shares: dict[int, float] = {}

    def hear(self, index: int, share: float) -> None:
        self._shares[index] = share

    def show(self, awaited: int) -> None:
        for index in [index for index in list(self._shares) if index < awaited]:
            del self._shares[index]
        if self._watch:
            self._watch(awaited + sum(list(self._shares.values())))


class Workers:
    """This process alone. A task must depend on nothing but its arguments, as it may run twice."""

    count = 1

    def map(
        self, function: Callable[..., _Result], tasks: Tasks, watch: Watch | None = None
    ) -> Iterator[_Result]:
        """The results in order. Other processes start at once, before any result is asked for.

        While a result is awaited, `watch` is called now and then.
        """
        shares = _Shares(watch)

        def hear(index: int, share: float) -> None:
            shares.hear(index, share)
            shares.show(index)

        for index, task in enumerate(tasks):
            yield run_reporting(function, task, partial(hear, index))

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
        self._reports = context.Pipe(duplex=False)
        ends = self._lifeline[0], self._reports[1]
        self._pool = ProcessPoolExecutor(self.count, context, _follow_parent, ends)

    def map(
        self, function: Callable[..., _Result], tasks: Tasks, watch: Watch | None = None
    ) -> Iterator[_Result]:
        shares = _Shares(watch)

        def submit(index: int) -> Future[_Result]:
            try:
                return self._pool.submit(_run_local, function, tasks[index], shares.name, index)
            except BrokenProcessPool as error:
                lost: Future[_Result] = Future()
                lost.set_exception(error)
                return lost

        def wait_for(future: Future[_Result], awaited: int) -> Future[_Result]:
            while wait([future], REPORT_SECONDS).not_done:
                self._pass_reports_to(shares)
                shares.show(awaited)
            self._pass_reports_to(shares)
            return future

        def is_lost(future: Future[_Result]) -> bool:
            return isinstance(future.exception(), BrokenProcessPool)

        def results(futures: list[Future[_Result]]) -> Iterator[_Result]:
            for index in range(len(tasks)):
                restarts = 0
                while is_lost(wait_for(futures[index], index)):
                    if (restarts := restarts + 1) > _RESTARTS:
                        raise BacktesterError(
                            "The worker processes keep dying, perhaps for want of memory. Try "
                            "fewer with --workers; with 1, the cause will show."
                        )
                    self.close()
                    self._start()
                    futures[index:] = [
                        submit(later) if future.cancelled() or is_lost(future) else future
                        for later, future in enumerate(futures[index:], index)
                    ]
                yield futures[index].result()

        return results(list(map(submit, range(len(tasks)))))

    def _pass_reports_to(self, shares: _Shares) -> None:
        while self._reports[0].poll():
            name, index, share = self._reports[0].recv()
            if name == shares.name:
                shares.hear(index, share)

    def close(self) -> None:
        self._lifeline[1].close()
        self._pool.shutdown()
        for end in self._lifeline[0], *self._reports:
            end.close()


_to_parent: list[Connection] = []


def _run_local(
    function: Callable[..., _Result], task: tuple[Any, ...], name: str, index: int
) -> _Result:
    """A report is so short that it is written whole, so all the workers can share one pipe."""
    return run_reporting(function, task, lambda share: _to_parent[0].send((name, index, share)))


def _follow_parent(lifeline: Connection, reports: Connection) -> None:
    """Exit as soon as the parent has finished, or has been interrupted or killed."""
    _to_parent.append(reports)
    gc.set_threshold(50_000)  # as a command does: a step makes many objects, and few cycles

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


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
        self._topic, self._shares = f"backtester-{uuid4().hex}", _Shares(None)
        subscribe: Any = self._client.subscribe_topic
        subscribe(self._topic, self._hear)

    def _hear(self, event: tuple[float, tuple[str, int, float]]) -> None:
        _, (name, index, share) = event
        if name == self._shares.name:
            self._shares.hear(index, share)

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(len(self._client.nthreads()), 1)

    def map(
        self, function: Callable[..., _Result], tasks: Tasks, watch: Watch | None = None
    ) -> Iterator[_Result]:
        self._shares = shares = _Shares(watch)
        # The scheduler keeps a task's arguments, so it can rerun whatever a dead worker held.
        # Scattered data would be lost with the worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            calls = [
                pickle.dumps((function, task, self._topic, shares.name, index))
                for index, task in enumerate(tasks)
            ]
            futures = self._client.map(_call, calls, version=__version__, pure=False)
        return map(partial(self._result, shares), range(len(futures)), futures)

    def _result(self, shares: _Shares, index: int, future: Any) -> Any:
        is_done = threading.Event()
        future.add_done_callback(lambda _: is_done.set())
        while not (is_done.wait(REPORT_SECONDS) or future.done()):
            shares.show(index)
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
    from distributed import get_worker

    function, task, topic, name, index = pickle.loads(call)
    log = partial(get_worker().log_event, topic)
    return pickle.dumps(run_reporting(function, task, lambda share: log((name, index, share))))
