"""The same results from this process, from local ones and from Dask, though a worker dies."""

import os
import socket
import time

import pytest

from backtester.errors import BacktesterError
from backtester.research import task_reports
from backtester.research import workers as module
from backtester.research.demo import PROGRAMME
from backtester.research.grid import variants_of
from backtester.research.monte_carlo import simulate
from backtester.research.sweep import run_sweep
from backtester.research.task_reports import report
from backtester.research.workers import open_workers
from backtester.simulation.scenario import SimulatedWorld
from backtester.store.database import Database
from backtester.strategies.programme_file import parse_programme, read_toml

# The first worker to reach February takes the fuse away, and dies in mid-task.
PLUGIN = """
import os
from backtester.hedging.methods import register_hedge_method

@register_hedge_method("deadly")
def deadly(situation, valuation):
    if situation.market.day.month == 2 and os.getpid() != {parent}:
        try:
            os.remove({fuse!r})
        except FileNotFoundError:
            return valuation.target
        os._exit(9)
    return valuation.target
"""


@pytest.fixture(params=["local", "dask"])
def workers(request):
    if request.param == "local":
        with open_workers(2) as pool:
            yield pool
        return
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        open_workers(scheduler=cluster.scheduler_address) as pool,
    ):
        yield pool


def reports_until_heard(signal):
    """A task that ends only once its client has heard that it is a quarter done."""
    deadline = time.monotonic() + 60
    while not signal.exists() and time.monotonic() < deadline:
        report(0.25)
        time.sleep(0.02)
    return signal.exists()


def require_progress_from_inside_a_task(workers, signal):
    def watch(done):
        if done == 0.25:
            signal.touch()

    assert list(workers.map(reports_until_heard, [(signal,)], watch)) == [True]


def test_progress_is_heard_within_one_path(monkeypatch):
    monkeypatch.setattr(task_reports, "REPORT_SECONDS", 0)
    keys, heard = read_toml(PROGRAMME), []
    keys["roll"] |= {"end": "2023-01-06", "tenor_days": 7}
    simulate([parse_programme(keys)], SimulatedWorld.of("heston"), 2, progress=heard.append)
    assert heard == sorted(heard) and heard[-1] == 2
    assert len({done for done in heard if 0 < done < 1}) >= 4


def test_results_do_not_depend_on_the_workers_or_on_their_living(workers, db, tmp_path):
    fuse = tmp_path / "fuse"
    fuse.touch()
    (tmp_path / "deadly.py").write_text(PLUGIN.format(parent=os.getpid(), fuse=str(fuse)))
    keys = read_toml(PROGRAMME) | {"plugins": ["deadly.py"], "hedge": {"method": "deadly"}}
    keys["roll"] |= {"end": "2023-01-31"}

    def swept(name, pool):
        variants = variants_of(keys | {"name": name}, {"hedge.ratio": [0.5, 1]}, folder=tmp_path)
        with Database.open(db) as database:
            return [result[1:] for result in run_sweep(database, variants, workers=pool).results]

    alone = swept("alone", None)
    assert all(days and error is None for days, _, _, error in alone)
    assert swept("shared", workers) == alone
    assert not fuse.exists()

    simulation = [parse_programme(keys, folder=tmp_path)], SimulatedWorld.of("heston-jumps"), 3
    assert simulate(*simulation, workers=workers) == simulate(*simulation)
    require_progress_from_inside_a_task(workers, tmp_path / "heard")


def test_a_scheduler_that_does_not_answer_gets_one_message(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(module, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(BacktesterError, match="No Dask scheduler"), open_workers(None, address):
            pass
