"""Turns a kernel into machine code, which numba keeps on disk for the next process."""

from functools import cache
from hashlib import blake2b
from inspect import get_annotations, unwrap
from pathlib import Path
from threading import Lock
from types import FunctionType
from warnings import warn

import numba
from numba.extending import overload

from backtester.quant.arrays import Array
from backtester.quant.kernels import SOURCES, Routine
from backtester.quant.quadrature import ComplexArray

_TYPES = {
    float: numba.float64,
    Array: numba.types.Array(numba.float64, 1, "A", readonly=True),
    ComplexArray: numba.types.Array(numba.complex128, 1, "A", readonly=True),
}
_OPTIONS = {"error_model": "numpy"}
_NOWHERE_TO_KEEP = (
    "The machine code cannot be kept, so every long simulation compiles it again. Set "
    "NUMBA_CACHE_DIR to a folder that you can write to."
)
_introduced: set[Routine] = set()
_lock = Lock()


@cache
def machine_code(kernel: Routine) -> Routine:
    """It takes only the types in the kernel's annotations, and raises TypeError at any others."""
    try:
        return _compiled(kernel)
    except Exception as error:  # a release of numba that differs, or a full disk
        warn(f"{kernel.__name__} could not be compiled, so it runs slowly: {error}", stacklevel=1)
        return unwrap(kernel)


def _compiled(kernel: Routine) -> Routine:
    with _lock:
        for marked in SOURCES.keys() - _introduced:
            _introduce(marked)
    source = SOURCES[kernel]
    # numba names its files after the function, and would not notice a change to what that calls.
    named = FunctionType(source.__code__, source.__globals__)
    named.__qualname__ = f"{kernel.__name__}_{_digest()}"
    types = [_TYPES[kind] for name, kind in get_annotations(kernel).items() if name != "return"]
    try:
        dispatcher = numba.njit(named, cache=True, **_OPTIONS)
    except RuntimeError:  # there is no folder that it may write in
        warn(_NOWHERE_TO_KEEP, stacklevel=1)
        dispatcher = numba.njit(named, **_OPTIONS)
    try:
        dispatcher.compile(tuple(types))
    except Exception:  # a file that was cut short, most likely
        dispatcher.recompile()  # which forgets what is on disk
        dispatcher.compile(tuple(types))
    dispatcher.disable_compile()
    return dispatcher


def _introduce(marked: Routine) -> None:
    source = SOURCES[marked]
    overload(marked, jit_options=_OPTIONS, strict=False)(lambda *types: source)
    _introduced.add(marked)


@cache
def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return blake2b(b"".join(map(Path.read_bytes, sources)), digest_size=8).hexdigest()
