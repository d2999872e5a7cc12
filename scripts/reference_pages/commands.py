"""The page of commands."""

import inspect
from collections.abc import Iterator
from enum import EnumType
from pathlib import Path
from typing import Any, get_args

import typer.main

from backtester.cli.jobs import JOBS, example
from backtester.cli.main import app
from scripts.reference_pages.markdown import codes, link, table

_COMMON = "--db", "--format"
_METAVARS = {int: "N", float: "NUMBER", Path: "PATH"}
_HEADER = "Argument or flag", "Meaning"


def page() -> Iterator[str]:
    commands = typer.main.get_command(app).commands
    common = {p.opts[0]: _row(p) for p in commands["run"].params if p.opts[0] in _COMMON}
    yield "# Commands"
    yield (
        "`backtester COMMAND --help` prints the same as this page, and `backtester --version` the "
        "version. The examples that name the demo's run or its market work after `backtester demo`."
    )
    rows = [(job, ", ".join(link(f"`{name}`") for name in names)) for job, names in JOBS.items()]
    yield table(["Job", "Commands"], rows)
    yield "Most commands take these flags."
    yield table(["Flag", "Meaning"], common.values())
    for job, examples in JOBS.items():
        yield f"## {job}"
        for name, arguments in examples.items():
            command = commands[name]
            params = [each for each in command.params if not getattr(each, "hidden", False)]
            own = [each for each in params if _row(each) not in common.values()]
            yield f"### `{name}`"
            yield inspect.cleandoc(command.help)
            yield f"Usage: `{_usage(name, params)}`"
            if own:
                yield table(_HEADER, map(_row, own))
            if shared := [each.opts[0] for each in params if each not in own]:
                yield f"It {'also ' * bool(own)}takes {' and '.join(codes([x]) for x in shared)}."
            yield f"```sh\n{example(name, arguments)}\n```"


def _is_argument(param: Any) -> bool:
    return param.param_type_name == "argument"


def _usage(name: str, params: list[Any]) -> str:
    words = [
        _written(each) if each.required else f"[{_written(each)}]"
        for each in params
        if each.required or _is_argument(each)
    ]
    return " ".join(["backtester", name, *words, "[FLAGS]"])


def _kind(param: Any) -> Any:
    """The type of one value, from within any list or optional."""
    kind = param.type_descriptor.annotation
    while parts := get_args(kind):
        kind = parts[0]
    return kind


def _written(param: Any) -> str:
    if _is_argument(param):
        word = param.metavar or param.name.upper()
        return word if param.nargs == 1 or word.endswith("...") else f"{word}..."
    if param.is_flag:
        return ", ".join([*param.opts, *param.secondary_opts])
    return f"{', '.join(param.opts)} {param.metavar or _METAVARS.get(_kind(param), 'TEXT')}"


def _row(param: Any) -> tuple[str, str]:
    facts = [(param.help or "").replace("\\[", "[")]
    if isinstance(kind := _kind(param), EnumType) and len(kind) > 1:
        facts.append(f"One of {codes(choice.value for choice in kind)}.")
    default = getattr(param.default, "value", param.default)
    if param.show_default and type(default) in (int, float, str) and default != "":
        facts.append(f"Default: `{default}`.")
    if param.envvar:
        facts.append(f"Or set `{param.envvar}`.")
    return f"`{_written(param)}`", " ".join(facts)
