import subprocess
import sys

import numpy as np
import pytest
from scipy import linalg, optimize

from backtester.quant import scipy_routines

BOTH_WAYS = """
import sys
import numpy as np
import backtester.cli.run_summary  # and so all that a plain run needs
from backtester.quant import scipy_routines as ours
x, upper = np.linspace(0.1, 3, 3), np.triu(np.arange(1.0, 10).reshape(3, 3))
names = "erfc", "erfcx", "expit", "i0", "i1", "log1p", "ndtr", "psi", "rgamma"
alone = [getattr(ours, name)(x) for name in names]
solved = ours.nnls(upper, x, 50), ours.solve_transposed(upper, x)
slow = {"scipy.special", "scipy.linalg", "scipy.optimize", "pandas", "alembic", "numba"}
print(sorted(slow & set(sys.modules)))
from scipy import linalg, optimize, special
assert np.array_equal(alone, [getattr(special, name)(x) for name in names])
assert np.array_equal(solved, (optimize.nnls(upper, x)[0], linalg.blas.dtrsv(upper, x, trans=1)))
"""


def test_the_routines_are_scipys_own_and_leave_its_packages_fit_to_import():
    done = subprocess.run([sys.executable, "-c", BOTH_WAYS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    if scipy_routines._alone("special", "_special_ufuncs"):
        assert done.stdout == "[]\n"


@pytest.fixture(params=["this release", "an unknown release"])
def routines(request, monkeypatch):
    if request.param == "an unknown release":
        monkeypatch.setattr(scipy_routines, "_alone", lambda package, name: None)
    return scipy_routines


def test_either_way_of_loading_solves_and_fails_alike(routines):
    generator = np.random.default_rng(1)
    upper, goal = np.triu(generator.uniform(1, 2, (12, 12))), np.arange(12.0, 0, -1)
    assert np.array_equal(routines.nnls(upper, goal, 600), optimize.nnls(upper, goal)[0])
    expected = linalg.solve_triangular(upper, goal, trans="T")
    assert routines.solve_transposed(upper, goal) == pytest.approx(expected)
    assert routines._special("ndtr")(0.0) == 0.5
    with pytest.raises(RuntimeError):
        routines.nnls(upper, goal, 1)
    with pytest.raises(ValueError):
        routines.nnls(upper, goal * np.nan, 600)
