import numpy as np
import pytest

from backtester.research import monte_carlo
from backtester.research.demo import PROGRAMME
from backtester.simulation.scenario import SimulatedWorld
from backtester.strategies.programme_file import parse_programme, read_toml
from backtester.turns import end_turn, take_turns


def test_jobs_alternate_and_each_keeps_its_own_context():
    seen = []

    def job(name, turns):
        with np.errstate(divide=name):
            for _ in range(turns):
                end_turn()
                seen.append((name, np.geterr()["divide"]))

    take_turns([lambda: job("raise", 1), lambda: job("ignore", 3), lambda: job("log", 2)])
    assert [name for name, _ in seen] == ["raise", "ignore", "log", "ignore", "log", "ignore"]
    assert all(name == own for name, own in seen)


def test_a_jobs_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        take_turns([end_turn, lambda: 1 / 0])


def test_paths_give_the_same_together_as_alone(monkeypatch):
    keys = read_toml(PROGRAMME)
    keys["roll"] |= {"contract": "variance_call", "end": "2023-01-06", "tenor_days": 14}
    simulation = [parse_programme(keys)], SimulatedWorld.of("heston"), 3
    [together] = monte_carlo.simulate(*simulation)
    monkeypatch.setattr(monte_carlo, "_MOST_PATHS_A_TASK", 1)
    assert [together] == monte_carlo.simulate(*simulation)
    assert len({path.trades[0].total for path in together}) == 3
