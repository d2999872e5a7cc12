"""Stored names outlive the code's. Run this module to note those of a new class or field."""

import json
import math
import re
import sqlite3
from base64 import b64encode
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pytest

from backtester.engine.packed_numbers import unpack
from backtester.engine.state import State
from backtester.engine.state_codec import (
    bare_tag,
    decode_state,
    encode_state,
    storable_classes,
    stored_fields,
)
from backtester.errors import StoreError
from backtester.quant.payoffs import Payoff
from backtester.register import stored_as
from backtester.strategies.plugins import run_named
from tests.store.format_cases import PLUGIN
from tests.store.test_formats import FORMATS, WITH_EVERY_CLASS, unpacked

NOTED = FORMATS / "names.json"
ONLY_FOR_MARKING = {"_Lagged"}  # made and dropped within a day


def storable():
    """Less the bases that are never made themselves."""
    ours = {kind for kind in storable_classes() if kind.__module__.startswith("backtester.")}
    return [k for k in ours if "name" in vars(k) or not ours.intersection(k.__subclasses__())]


def present_names():
    return {bare_tag(kind): sorted(stored_fields(kind)) for kind in storable()}


def lost(noted, present):
    return [
        f"{tag}.{field}" if tag in present else tag
        for tag, fields in noted.items()
        for field in fields
        if field not in present.get(tag, ())
    ]


def states_in(name, folder):
    with closing(sqlite3.connect(unpacked(name, folder)[0])) as db:
        both = "SELECT state FROM ledger_states UNION ALL SELECT state FROM sweep_variants"
        return [text for (text,) in db.execute(both)]


def test_no_stored_name_is_lost_and_each_is_noted():
    noted, present = json.loads(NOTED.read_text()), present_names()
    assert not lost(noted, present), "Keep the stored name with @stored_as."
    assert not lost(present, noted), "Run `python -m tests.store.test_stored_names`."
    assert len(present) == len(storable()), "Two classes have one tag."


def test_the_released_database_holds_every_class_that_its_version_could_store(tmp_path):
    held = set(re.findall(r'"record":"(\w+)"', "".join(states_in("0006-classes", tmp_path))))
    released = json.loads((FORMATS / "0006-names.json").read_text())
    assert held == released.keys() - ONLY_FOR_MARKING | {"FlooredSwap"}


@pytest.mark.parametrize("name", WITH_EVERY_CLASS)
def test_every_state_and_checkpoint_upgrades_with_every_number_in_it(name, tmp_path):
    (tmp_path / "floored.py").write_text(PLUGIN)
    plugins = [run_named(tmp_path / "floored.py", "")]
    texts = states_in(name, tmp_path)
    assert len(texts) >= 14
    for text in texts:
        upgraded = encode_state(decode_state(text, plugins))
        assert json.loads(upgraded)["format"] == 3
        assert_within(with_own_arrays(text), with_own_arrays(upgraded))
        assert encode_state(decode_state(upgraded, plugins)) == upgraded


def with_own_arrays(text):
    """The records, each with its arrays inside it, as they were before format 3."""
    stored = json.loads(text)
    numbers = unpack(stored["numbers"]) if "numbers" in stored else None

    def filled(node):
        if "shape" not in node or "array" in node:
            return node
        start = node.get("floats", node.get("mask"))
        content = b64encode(numbers[start : start + math.prod(node["shape"])].tobytes()).decode()
        return {"array": content, "shape": node["shape"], "is_mask": "mask" in node}

    stored = json.loads(text, object_hook=filled)
    return stored.get("state", stored)


def test_awkward_numbers_and_arrays_come_back_bit_for_bit():
    row = np.array([0.0, -0.0, 5e-324, np.inf, np.nan, 1 / 3, 2500.0, 2.0**-1022])
    arrays = row, row.reshape(2, 4), row.reshape(2, 4).T, row > 0, np.empty((2, 0)), row.copy()
    [restored] = decode_state(encode_state(holding(arrays))).positions
    for before, after in zip(arrays, restored, strict=True):
        assert (after.dtype, after.shape) == (before.dtype, before.shape)
        assert after.tobytes() == before.tobytes()


def assert_within(before, after):
    """A record may have gained fields, and another form of tag."""
    if isinstance(before, dict):
        for key in before.keys() - {"record"}:
            assert_within(before[key], after[key])
    elif isinstance(before, list):
        for pair in zip(before, after, strict=True):
            assert_within(*pair)
    else:
        assert before == after


def holding(record):
    return replace(State(date(2031, 1, 6)), positions=(record,))


def test_one_line_renames_a_class_and_a_field_and_without_it_they_are_refused():
    @stored_as("OldPayoff", initial_spot="anchor")
    @dataclass(frozen=True)
    class NewPayoff(Payoff):
        initial_spot: float

        value = slope = curvature = None

    @dataclass(frozen=True)
    class ChildPayoff(NewPayoff):
        pass

    state = holding(NewPayoff(7.0))
    text = encode_state(state)
    assert f'"record":"OldPayoff of {__name__}","of":{{"anchor":7.0}}' in text
    first_format = json.dumps(json.loads(text)["state"]).replace(f" of {__name__}", "")
    assert decode_state(text) == decode_state(first_format) == state
    assert re.search('ChildPayoff.*"anchor":1.0', encode_state(holding(ChildPayoff(1.0))))
    with pytest.raises(StoreError, match="holds a GonePayoff"):
        decode_state(text.replace("OldPayoff", "GonePayoff"))
    with pytest.raises(StoreError, match="with a mooring"):
        decode_state(text.replace("anchor", "mooring"))
    assert lost({"A": ["x"], "B": ["y"]}, {"A": ["z"], "C": ["y"]}) == ["A.x", "B"]


def test_a_newer_format_is_refused():
    with pytest.raises(StoreError, match="format 4"):
        decode_state('{"format": 4, "state": null}')


if __name__ == "__main__":
    if missing := lost(json.loads(NOTED.read_text()), present_names()):
        raise SystemExit(f"Keep these with @stored_as: {', '.join(sorted(set(missing)))}.")
    lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(present_names().items()))
    NOTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
