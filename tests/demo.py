"""The demo takes seconds, so it is run once for all the tests that only read what it made."""

import json
import re
import shutil
from contextlib import chdir
from pathlib import Path
from typing import NamedTuple

import pytest

from backtester.api import DEFAULT_DATABASE
from backtester.research import demo as module
from tests.command import Outcome, backtester


class Demo(NamedTuple):
    """What `backtester demo` left in an empty folder, and printed. Open only copies of it."""

    folder: Path
    outcome: Outcome

    @property
    def path(self):
        return self.folder / DEFAULT_DATABASE

    def copy_into(self, folder):
        shutil.copytree(self.folder, folder, dirs_exist_ok=True)


def demo_with(made_once, *flags):
    def run(folder):
        (folder / "files").mkdir()
        with chdir(folder / "files"):
            outcome = backtester("demo", "--db", DEFAULT_DATABASE, *flags)
        (folder / "outcome.json").write_text(json.dumps(outcome))

    folder = made_once(re.sub(r"\W", "_", " ".join(["demo", *flags])), run)
    return Demo(folder / "files", Outcome(*json.loads((folder / "outcome.json").read_text())))


@pytest.fixture(scope="session")
def demo(made_once):
    return demo_with(made_once)


@pytest.fixture
def short_demo(monkeypatch):
    """For a test of the command, and not of its market: that ends with the first trade."""
    monkeypatch.setattr(module, "_LAST_DAY", module._FIRST_MONTHLY.replace(month=2, day=3))
    monkeypatch.setattr("backtester.api.demo.CRASH", module.CRASH._replace(session=1))
