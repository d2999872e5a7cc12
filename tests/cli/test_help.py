import shlex

import pytest
import typer.main

from backtester.cli.jobs import JOBS, example
from backtester.cli.main import app
from tests.command import backtester

EXAMPLES = {name: arguments for job in JOBS.values() for name, arguments in job.items()}


@pytest.fixture(scope="module")
def commands():
    return typer.main.get_command(app).commands


def test_each_command_is_under_one_job(commands):
    assert list(commands) == [name for job in JOBS.values() for name in job]


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_command_accepts_its_example(name, commands):
    context = commands[name].make_context(name, shlex.split(EXAMPLES[name]))
    assert context.args == []


def test_a_wrong_example_would_be_refused(commands):
    with pytest.raises(Exception, match="No such option"):
        commands["stress"].make_context("stress", ["demo", "--gaps", "-20"])


def test_the_help_shows_the_jobs_and_an_example():
    listing = backtester("--help").out
    assert sorted(JOBS, key=listing.index) == list(JOBS)
    assert example("stress", EXAMPLES["stress"]) in backtester("stress", "--help").out


def test_an_example_fits_one_line_of_a_narrow_terminal():
    assert [name for name in EXAMPLES if len(example(name, EXAMPLES[name])) > 78] == []
