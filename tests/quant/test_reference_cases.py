"""Every recomputed case from the five papers, and the figures that the manual quotes."""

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


def test_the_manual_quotes_what_was_printed_and_what_is_computed(reference):
    page = (Path(__file__).parents[2] / "docs/explanation/papers.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\|.*<!-- (\S+) --> \|([^|]*)\|([^|]*)\|", page, re.MULTILINE)
    assert len(rows) == page.count("<!--") > 0
    for name, printed, computed in rows:
        case = reference[name]
        for cell, numbers in ((printed, case["printed"]), (computed, compute(case))):
            texts = re.findall(r"-?[\d.]+", cell)
            numbers = [] if numbers is None else np.ravel(numbers)
            assert len(texts) == len(numbers), name
            for text, number in zip(texts, numbers, strict=True):
                assert float(text) == round(number, len(text.partition(".")[2])), name
