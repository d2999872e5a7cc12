"""Jobs that take turns, so that each part of a step is run for all of them before the next.

A day's step runs through far more code than a processor keeps at hand, and runs each piece once.
Running a piece for a dozen paths in a row is markedly quicker, and changes no figure. The jobs
share one thread, and nothing else interrupts them.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context

_TO_NEXT_JOB: ContextVar[Callable[[], object] | None] = ContextVar("turns", default=None)


def end_turn() -> None:
    """Marks a place between two large parts of a step. Outside `take_turns` it does nothing."""
    if switch := _TO_NEXT_JOB.get():
        switch()


def take_turns(jobs: Sequence[Callable[[], object]]) -> None:
    """Runs them all to their ends, or until one raises."""
    from greenlet import getcurrent, greenlet

    running = [greenlet(job) for job in jobs]
    for job in running:
        job.gr_context = context = copy_context()
        context.run(_TO_NEXT_JOB.set, getcurrent().switch)
    while running:
        for job in running:
            job.switch()
        running = [job for job in running if not job.dead]
