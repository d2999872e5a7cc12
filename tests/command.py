"""Running the command as a user does, without paying for a new interpreter each time."""

import contextlib
import io
import json
import sys
from typing import NamedTuple
from unittest.mock import patch

from backtester.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def backtester(*arguments):
    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        patch.object(sys, "argv", ["backtester", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code or 0
    return Outcome(status, out.getvalue(), err.getvalue())


def query(db, sql):
    return backtester("sql", sql, "--db", db, "--format", "json").rows
