import json
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from backtester.errors import ProgrammeError
from backtester.recipes import RECIPES, programme_text
from backtester.reference.keys import contract_keys, keys_of, table_in
from backtester.reference.schema import programme_schema
from backtester.runs.programme_loading import load_programme
from backtester.strategies.programme import Programme
from tests.command import backtester

DATA = Path(__file__).parents[2] / "data"
TOP = 'underlying = "SPX"\n'
ROLL = '[roll]\ncontract = "variance_swap"\nside = "short"\nvega_notional = 1e5\ntenor_days = 30\n'
TRADE = '[[trades]]\ncontract = "put"\nside = "long"\nlots = 1\nstart = 2019-01-02\n'


@pytest.fixture(scope="module")
def faults():
    validator = Draft7Validator(programme_schema(), format_checker=Draft7Validator.FORMAT_CHECKER)

    def of(text):
        as_an_editor_sees_it = json.loads(json.dumps(tomllib.loads(text), default=str))
        return [error.message for error in validator.iter_errors(as_an_editor_sees_it)]

    return of


def every_key(keys):
    for key in keys:
        yield key
        if table := table_in(key.annotation):
            yield from every_key(keys_of(table))


def test_every_key_has_a_description():
    keys = list(every_key([*keys_of(Programme), *contract_keys()]))
    assert {"ignore", "half_spread", "round_strike", "cap", "theta"} <= {key.name for key in keys}
    bare = {key.name for key in keys if not key.description.endswith(".")}
    assert not bare, "Put a sentence, as a docstring, under the field of each."


def test_the_command_prints_or_writes_a_valid_schema(tmp_path):
    printed = backtester("schema")
    Draft7Validator.check_schema(schema := printed.rows)
    ratio = schema["definitions"]["HedgeSettings"]["properties"]["ratio"]
    assert (ratio["default"], ratio["minimum"]) == (1, 0)
    assert ratio["description"].endswith("Default: 1.0.")
    assert backtester("schema", "--out", tmp_path / "a.json").status == 0
    assert (tmp_path / "a.json").read_text() == printed.out
    assert "ends in .json" in backtester("schema", "--out", tmp_path / "mine.toml").err


def test_every_recipe_and_example_is_valid(faults):
    texts = {path.name: path.read_text("utf-8") for path in DATA.glob("*.toml")}
    texts.pop("sources.toml", None)  # a user's own, and no programme
    texts |= {name: programme_text(name, [], "s.json", "s.csv") for name in RECIPES}
    assert len(texts) > 25
    assert {name: found for name, text in texts.items() if (found := faults(text))} == {}


@pytest.mark.parametrize(
    "text",
    [
        'plugins = ["mine.py"]\n' + TOP + ROLL.replace("variance_swap", "mine") + "floor = 1",
        'trades_file = { path = "a.xlsx", ignore = ["Desk"] }',
        TOP + '[python]\nname = "dip"\nthreshold = 2',
        TOP + ROLL + '[market.reconstruction]\nshape = "nifty.toml"',
    ],
)
def test_what_only_another_file_can_settle_is_let_through(text, faults):
    assert faults(text) == []


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (ROLL, "underlying"),
        (TOP + "rot = 1\n" + ROLL, "rot"),
        (TOP + ROLL + "tenor = 30", "tenor"),
        (TOP + ROLL + "moneyness = 0.9", "variance_swap"),
        (TOP + ROLL + 'end = "June"', "June"),
        (TOP + ROLL.replace("variance_swap", "var_swap"), "var_swap"),
        (TOP + ROLL.replace("short", "sell"), "sell"),
        (TOP + ROLL.replace("tenor_days = 30", ""), "tenor_days"),
        (TOP + ROLL.replace("1e5", '"100k"'), "100k"),
        (TOP + ROLL + '[hedge]\nmethod = "optimized"', "optimized"),
        (TOP + ROLL + "[market]\nrate = 3", "0.5"),
        (TOP + TRADE + "delta = 0.25", "expiry"),
        (TOP + ROLL + "[[strategy]]\nroll.cap = 2.5", "name"),
        (TOP + ROLL + '[[strategy]]\nname = "a"\nroll.kap = 2.5', "kap"),
        (TOP + ROLL + '[[strategy]]\nname = "a"\ncapital.amount = 1e6', "capital"),
        (TOP + ROLL.replace("variance_swap", "spread") + 'legs = [{ kind = "put" }]', "kind"),
        ('trades_file = { file = "a.csv" }', "a.csv"),
    ],
)
def test_a_slip_is_caught_by_the_schema_as_by_a_run(text, named, faults):
    assert any(named in fault for fault in faults(text))
    with pytest.raises(ProgrammeError):
        load_programme(tomllib.loads(text), "slip")
