"""The source and the table of codes say the same."""

import ast
import re
from pathlib import Path

import pytest

from backtester.ledger import notices
from backtester.ledger.notices import CODES

ROOT = Path(__file__).parents[2]
RAISES_A_NOTICE = re.compile(r"(\b_?notify|_once|^Alert|^Notice)$")


@pytest.fixture(scope="module")
def source():
    paths = set((ROOT / "backtester").rglob("*.py")) - {Path(notices.__file__)}
    return [node for path in paths for node in ast.walk(ast.parse(path.read_text("utf-8")))]


def texts(nodes):
    return {n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)}


def test_every_code_that_the_source_raises_is_in_the_table(source):
    raised = set()
    for call in source:
        if isinstance(call, ast.Call) and RAISES_A_NOTICE.search(ast.unparse(call.func)):
            for word in call.args[:2]:
                raised |= texts([word.body, word.orelse] if isinstance(word, ast.IfExp) else [word])
    codes = {text for text in raised if re.fullmatch("[a-z_]+", text)}
    assert {"no_chain", "no_rates", "missing_fixing", "strip_edge"} <= codes
    assert codes - CODES.keys() == set()


def test_the_table_has_no_code_that_the_source_has_lost(source):
    assert CODES.keys() - texts(source) == set()
