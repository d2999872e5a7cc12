"""Numerical routines that long simulations run as machine code, and all else runs as written.

Marking a function costs nothing: numba is imported only inside `compiled()`. The two ways agree
to rounding. Only modules of `quant` may use these marks, since it is their text that tells stale
machine code from fresh.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from inspect import unwrap
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
Routine = Callable[..., Any]

SOURCES: dict[Routine, Routine] = {}
"""For each marked function, what is compiled in its place."""

_MACHINE_CODE: ContextVar[Callable[[Routine], Routine] | None] = ContextVar("kernels", default=None)


def compilable(function: _Function) -> _Function:
    """A kernel may call it, so it must keep to the Python and numpy that numba knows."""
    SOURCES[function] = unwrap(function)  # machine code does without a cache
    return function


def compiled_as(loops: _Function) -> Callable[[_Function], _Function]:
    """For array algebra that numba lacks or does slowly: `loops` give the same result."""

    def mark(function: _Function) -> _Function:
        SOURCES[function] = loops
        return function

    return mark


def kernel(function: _Function) -> _Function:
    """Where Python hands over to machine code. Its arguments are floats and rows of numbers."""

    @wraps(function)
    def either_way(*arguments: Any) -> Any:
        if machine_code := _MACHINE_CODE.get():
            routine = machine_code(either_way)
            try:
                return routine(*arguments)
            except TypeError:  # a plugin may pass what was not compiled for, such as integers
                pass
        return function(*arguments)

    SOURCES[either_way] = SOURCES.pop(function, function)
    return cast(_Function, either_way)


@contextmanager
def compiled() -> Iterator[None]:
    """Where numba cannot be imported, the kernels run as they are written."""
    try:
        from backtester.quant.compiler import machine_code
    except ImportError:
        token = _MACHINE_CODE.set(None)
    else:
        token = _MACHINE_CODE.set(machine_code)
    try:
        yield
    finally:
        _MACHINE_CODE.reset(token)
