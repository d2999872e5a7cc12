"""Input that is nearly right gets the way to put it right."""

import pytest

from backtester.errors import ProgrammeError
from backtester.research.grid import variants_of
from tests.command import backtester


def test_a_swept_key_without_its_table():
    keys = {"name": "x", "underlying": "SPX", "python": {"name": "signal", "edge": 1}}
    with pytest.raises(ProgrammeError, match=r"write python\.edge\."):
        variants_of(keys, {"edge": [0, 1]})


def test_a_new_symbol_that_differs_only_by_a_suffix(tmp_path):
    def load(column, symbol):
        (path := tmp_path / "values.csv").write_text(f"date,{column}\n2023-01-17,5\n")
        result = backtester("ingest", path, "--symbol", symbol, "--db", tmp_path / "x.db")
        assert result.status == 0, result.err
        return result.err

    assert "new symbol" not in load("close", "ABC.NS") + load("split", "ABC.NS") + load(
        "close", "AB"
    )
    assert "ABC is a new symbol, and the stored ABC.NS will not" in load("split", "ABC")
