"""The routines of scipy's that every run needs, without the half second that its packages take.

Importing `scipy.special`, `scipy.linalg` and `scipy.optimize` loads hundreds of modules, for the
sake of three compiled ones. In the releases that are known to keep them there, those three are
loaded alone. Any other release is imported in the ordinary way. The code that runs is the same.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from backtester.quant.arrays import Array

_KNOWN_RELEASES = ("1.17.",)
_OUT_OF_ITERATIONS = 3


@cache
def _alone(package: str, name: str) -> ModuleType | None:
    """A compiled module, with its package left unimported; None if it cannot be had so."""
    if not scipy.__version__.startswith(_KNOWN_RELEASES):
        return None
    full_name = f"scipy.{package}.{name}"
    if full_name in sys.modules:
        return sys.modules[full_name]
    spec = PathFinder.find_spec(full_name, [str(Path(scipy.__file__).with_name(package))])
    if not (spec and spec.loader):
        return None
    try:
        module = module_from_spec(spec)
        spec.loader.exec_module(module)
    except ImportError:
        return None
    return sys.modules.setdefault(full_name, module)


def _special(name: str) -> Any:
    compiled = getattr(_alone("special", "_special_ufuncs"), name, None)
    return compiled or _when_called(name)


def _when_called(name: str) -> Callable[..., Any]:
    def routine(*arguments: Any, **options: Any) -> Any:
        return getattr(import_module("scipy.special"), name)(*arguments, **options)

    return routine


if TYPE_CHECKING:
    from scipy.special import (
        comb,
        erfc,
        erfcx,
        expit,
        hyp1f1,
        i0,
        i1,
        log1p,
        ndtr,
        psi,
        rgamma,
    )
else:
    erfc, erfcx, expit, i0, i1 = map(_special, ("erfc", "erfcx", "expit", "i0", "i1"))
    log1p, ndtr, psi, rgamma = map(_special, ("log1p", "ndtr", "psi", "rgamma"))
    comb, hyp1f1 = map(_when_called, ("comb", "hyp1f1"))

__all__ = ["comb", "erfc", "erfcx", "expit", "hyp1f1", "i0", "i1", "log1p", "ndtr"]
__all__ += ["nnls", "psi", "rgamma", "solve_transposed"]


def solve_transposed(upper: Array, goal: Array) -> Array:
    """The x for which U'x = `goal`, where U is upper triangular."""
    blas = _alone("linalg", "_fblas") or import_module("scipy.linalg.blas")
    return blas.dtrsv(upper, goal, trans=1)


def nnls(matrix: Array, goal: Array, most_iterations: int) -> Array:
    """The x >= 0 that brings `matrix` @ x nearest to `goal`. It raises as scipy's does."""
    compiled = _alone("optimize", "_slsqplib")
    if compiled is None:
        return import_module("scipy.optimize").nnls(matrix, goal, maxiter=most_iterations)[0]
    solution, _, outcome = compiled.nnls(
        np.asarray_chkfinite(matrix, np.float64, "C"),
        np.asarray_chkfinite(goal, np.float64),
        most_iterations,
    )
    if outcome == _OUT_OF_ITERATIONS:
        raise RuntimeError("Non-negative least squares did not converge.")
    return solution
