"""Every recomputed case from the five papers, and the figures that docs/papers.md quotes."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from tests.quant.papers.cases import CALCULATIONS, compute, patterns_for

for paper in ("carr_lee_2007", "carr_lee_2009", "demeterfi_1999", "derman_1996", "lee_2009"):
    import_module(f"tests.quant.papers.{paper}")


def test_every_case_has_exactly_one_calculation(reference):
    assert len(reference) >= 159
    assert [name for name in reference if len(patterns_for(name)) != 1] == []


@pytest.mark.parametrize("pattern", CALCULATIONS, ids=[f.__name__ for f in CALCULATIONS.values()])
def test_the_product_reproduces(pattern, reference):
    cases = [case for name, case in reference.items() if re.fullmatch(pattern, name)]
    assert cases
    for case in cases:
        computed, expected = compute(case), np.array(case[case["test_against"]], float)
        assert computed.shape == expected.shape, case["id"]
        assert computed == pytest.approx(expected, rel=0, abs=case["tolerance"]), case["id"]
