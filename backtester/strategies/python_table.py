"""The register of users' strategies, and the `[python]` table that names one."""

import inspect
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from hashlib import sha256
from types import CodeType
from typing import Any, Self, TypeVar, get_type_hints

from pydantic import ConfigDict, PydanticUserError, model_validator

from backtester.errors import ProgrammeError, unknown
from backtester.hedging.settings import ProgrammeTable
from backtester.register import Register
from backtester.strategies.terms import Day, Name, checked

_Function = TypeVar("_Function", bound=Callable[..., None])


@dataclass(frozen=True)
class StrategyFunction:
    """`parameters` are those after `today`. `digest` is of the function's own text."""

    call: Callable[..., None]
    parameters: dict[str, inspect.Parameter]
    types: dict[str, Any]
    digest: str


STRATEGIES: Register[StrategyFunction] = Register()


def register_strategy(name: str) -> Callable[[_Function], _Function]:
    """A decorator for a function `(today, *, parameter=...)` that is called at each close."""
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]{0,59}", name)) or name == "roll":
        raise ProgrammeError(
            "a strategy needs a name of one word, other than 'roll', as in "
            '@register_strategy("dip")'
        )

    def register(function: _Function) -> _Function:
        parameters = _parameters_of(function, name)
        types = get_type_hints(function, include_extras=True)
        STRATEGIES[name] = StrategyFunction(function, parameters, types, _digest(function))
        return function

    return register


class PythonTable(ProgrammeTable):
    """Other keys are the function's parameters."""

    model_config = ConfigDict(extra="allow")

    name: Name
    """The name that the function was given by `register_strategy`. Any other key of this table is
    one of the function's parameters."""
    start: Day | None = None
    """The first day on which the function is called. By default, that of the first chain."""
    end: Day | None = None
    """The last day on which it may open a trade. After that it is called only while it holds
    one."""

    @property
    def function(self) -> StrategyFunction:
        return STRATEGIES[self.name]

    def arguments(self) -> dict[str, Any]:
        """Fresh copies, each as it would be read back from a stored programme."""
        function, given = self.function, self.model_extra or {}
        for key in given.keys() - function.parameters.keys():
            raise ValueError(unknown("key", key, [*type(self).model_fields, *function.parameters]))
        for key, parameter in function.parameters.items():
            if key not in given and parameter.default is parameter.empty:
                raise ValueError(f"the key {key!r} is missing, and {self.name!r} has no default")
            if key in given and given[key] is None and parameter.default is not None:
                raise ValueError(f"{key} cannot be None, unless that is its default")
        return {
            key: _argument(key, function.types.get(key, Any), value)
            for key, value in given.items()
            if value is not None
        }

    @model_validator(mode="after")
    def _suits_the_function(self) -> Self:
        if self.name not in STRATEGIES:
            raise ValueError(
                f"{unknown('strategy', self.name, STRATEGIES)} List the file that registers it "
                "under `plugins`"
            )
        if self.start and self.end and self.end < self.start:
            raise ValueError(f"end ({self.end}) is before start ({self.start})")
        self.arguments()
        return self


def _argument(key: str, annotation: Any, given: Any) -> Any:
    try:
        stored = json.loads(json.dumps(given, default=str, allow_nan=False))
        argument = checked(key, annotation, stored, as_json=True)
    except (TypeError, PydanticUserError):
        raise ValueError(f"{key} is of a type that a programme cannot hold") from None
    if argument == stored != given and not isinstance(given, tuple):
        raise ValueError(f"{key} would arrive as {stored!r}: annotate the parameter with its type")
    return argument


def _parameters_of(function: Callable[..., None], name: str) -> dict[str, inspect.Parameter]:
    if not inspect.isfunction(function) or inspect.isgeneratorfunction(function):
        raise ProgrammeError(f"the strategy {name!r} must be a plain function, with no `yield`")
    parameters = list(inspect.signature(function).parameters.values())
    if not parameters or parameters[0].kind is inspect.Parameter.KEYWORD_ONLY:
        raise ProgrammeError(f"the strategy {name!r} must take `today` as its first argument")
    for each in parameters[1:]:
        if each.kind not in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            raise ProgrammeError(f"the strategy {name!r} must name each parameter, unlike {each}")
        if each.name in PythonTable.model_fields:
            raise ProgrammeError(
                f"the strategy {name!r} cannot have a parameter `{each.name}`, which is a key of "
                "[python] itself"
            )
    return {each.name: each for each in parameters[1:]}


def _digest(function: Callable[..., None]) -> str:
    try:
        text = inspect.getsource(function)
    except OSError:  # it was typed at a prompt
        text = repr((_compiled(function.__code__), function.__defaults__, function.__kwdefaults__))
    return sha256(text.encode()).hexdigest()


def _compiled(code: CodeType) -> object:
    constants = [_compiled(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return code.co_code, code.co_names, constants
