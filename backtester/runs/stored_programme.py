"""The programme that a run stores, with its plugins' digests, and how another differs from it."""

import json
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

from backtester.errors import ProgrammeError
from backtester.hedging.methods import METHODS
from backtester.register import BoundName, Plugin
from backtester.store.ledger.run_ledger import StoredRun
from backtester.strategies.defaults import OPEN_ENDED
from backtester.strategies.plugins import PluginError, read_plugin, require_consent, run_plugin
from backtester.strategies.programme import Programme
from backtester.strategies.programme_file import (
    bound_programme,
    plugins_of,
    programme_keys,
)

_DIGESTS, _FUNCTIONS = "plugin_digests", "function_digests"


def programme_text(programme: Programme) -> str:
    digests = {
        _DIGESTS: [plugin.digest for plugin in plugins_of(programme)],
        _FUNCTIONS: _function_digests(programme),
    }
    return json.dumps(programme_keys(programme) | {key: d for key, d in digests.items() if d})


def programme_of(run: StoredRun, accept_edits: bool = False) -> Programme:
    """This runs its plugins, if the user has consented."""
    programme = _with_plugins(run, stored_plugins(run, accept_edits))
    if not accept_edits and (edit := _function_edit(run, programme)):
        raise PluginError(f"The run {run.name!r} cannot be replayed: {edit}.")
    return programme


def stored_plugins(run: StoredRun, accept_edits: bool = False) -> list[Plugin]:
    """None of them runs unless all may."""
    keys, origin = json.loads(run.programme), f"The run {run.name!r}"
    plugins = [read_plugin(Path(path), origin) for path in keys.get("plugins", [])]
    if not accept_edits and (edit := _edit(run, plugins)):
        raise PluginError(
            f"{origin} cannot be replayed: {edit}. Put it back, or take up the change with "
            "`backtester restate` on the programme's file."
        )
    for plugin in plugins:
        require_consent(plugin, origin)
    for plugin in plugins:
        run_plugin(plugin, origin)
    return plugins


def amended(run: StoredRun, programme: Programme) -> StoredRun:
    """The run under a programme that differs only in what is still to happen."""
    if changes := changed_terms(run, programme, run.last_day):
        raise ProgrammeError(
            f"The run {run.name!r} was booked to {run.last_day} with a different programme "
            f"({'; '.join(changes[:4])}). Use `backtester restate` on the file to take that up and "
            "keep the history; or `backtester run` with --name for a new run, or with --replace to "
            "start it again."
        )
    return replace(run, programme=programme_text(programme))


def changed_terms(run: StoredRun, programme: Programme, last_day: date | None) -> list[str]:
    """The differences that bear on days up to `last_day`, in words.

    The stored keys are read with the programme's plugins, so no other file runs.
    """
    if last_day is None:
        stored = json.loads(run.programme)["underlying"]
        return _differences({"underlying": stored}, {"underlying": programme.underlying})
    plugins = plugins_of(programme)
    if edit := _edit(run, plugins) or _function_edit(run, programme):
        return [edit]
    try:
        before = _with_plugins(run, plugins)
    except ProgrammeError as error:
        return [f"its plugins no longer serve. {error}".rstrip(".")]
    earlier = plugins[: len(json.loads(run.programme).get("plugins", []))]
    if earlier != plugins and _code(_with_plugins(run, earlier)) != _code(before):
        return ["a new plugin redefines its contract, its method or its strategy"]
    return _differences(_booked_terms(before, last_day), _booked_terms(programme, last_day))


def _with_plugins(run: StoredRun, plugins: list[Plugin]) -> Programme:
    keys = json.loads(run.programme)
    keys.pop(_DIGESTS, None)
    keys.pop(_FUNCTIONS, None)
    return bound_programme(keys, plugins, f"The run {run.name!r}")


def _code(programme: Programme) -> list[object]:
    """The contracts, methods and strategies that its names stand for."""
    code: list[object] = []
    for config in programme.strategies:
        code += [each.kind for each in config.terms]
        code += map(METHODS.get, (config.hedge.method, config.hedge.target))
        code.append(config.python and config.python.function)
    return code


def _function_digests(programme: Programme) -> dict[str, str]:
    """Of the strategies from a notebook or an imported module, which no plugin's digest covers."""
    tables = filter(None, (config.python for config in programme.strategies))
    return {t.name: t.function.digest for t in tables if not isinstance(t.name, BoundName)}


def _function_edit(run: StoredRun, programme: Programme) -> str | None:
    booked = json.loads(run.programme).get(_FUNCTIONS, {})
    for name, digest in _function_digests(programme).items():
        if booked.get(name, digest) != digest:
            return f"the function of the strategy {name!r} has changed since the run was booked"
    return None


def _edit(run: StoredRun, plugins: list[Plugin]) -> str | None:
    """A plugin may move, and more may follow it. Runs from before digests were kept have none."""
    keys = json.loads(run.programme)
    for number, digest in enumerate(keys.get(_DIGESTS, [])):
        if number >= len(plugins):
            return f"the plugin {keys['plugins'][number]} is no longer listed"
        if plugins[number].digest != digest:
            return f"the plugin {plugins[number].path} has changed since the run was booked"
    return None


def _booked_terms(programme: Programme, last_day: date) -> dict[str, Any]:
    """The keys that bear on days up to `last_day`."""
    keys, last = programme_keys(programme), str(last_day)
    del keys["plugins"]
    keys.pop("limits", None)  # they change nothing that is booked
    strategies = {f"strategy {s['name']!r}": _begun(s, last) for s in keys.pop("strategy", ())}
    return _begun(keys, last) | {name: s for name, s in strategies.items() if _has_begun(s)}


def _has_begun(strategy: dict[str, Any]) -> bool:
    return any(key in OPEN_ENDED or key.startswith("trade ") for key in strategy)


def _begun(keys: dict[str, Any], last: str) -> dict[str, Any]:
    """One strategy's keys, less the trades and the dates that come after the `last` day."""
    trades = {}
    for trade in keys.pop("trades"):
        if trade["start"] <= last:
            if trade.get("unwind", "9999") > last:
                trade.pop("unwind", None)
                trade.pop("unwind_value", None)
            trades[f"trade {trade['id']!r}"] = trade
    for key in OPEN_ENDED:
        if keys.get(key, {}).get("start", "") > last:
            del keys[key]
        elif keys.get(key, {}).get("end", "") >= last:
            del keys[key]["end"]
    return keys | trades


def _differences(before: dict[str, Any], after: dict[str, Any], place: str = "") -> list[str]:
    changes = []
    for key in before | after:
        old, new = before.get(key), after.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            changes += _differences(old, new, f"{place}{key}: ")
        elif isinstance(old, dict) or isinstance(new, dict):
            changes.append(f"{place}{key} is {'gone' if old else 'new'}")
        elif old != new:
            was, now = ("not set" if value is None else value for value in (old, new))
            changes.append(f"{place}{key} was {was} and is now {now}")
    return changes
