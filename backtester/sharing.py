"""Working out once what every trade that asks would be told alike."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])
_UNKNOWN = object()

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:
        """As in `functools` from Python 3.12. Before that it takes a lock, and thrice the time."""

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function, self.__doc__ = function, function.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self._name] = self._function(instance)
            return value


__all__ = ["cached_property", "shared"]


def shared(function: _Function) -> _Function:
    """For a pure function of an owner that never changes, such as a close, a slice or a smile,
    and of one argument. The owner keeps each answer, and so they go when it does.

    A row of floats is known by its content. Callers must not change what they are given.
    """
    place = f"answers of {function.__qualname__}"

    @wraps(function)
    def answer(owner: Any, *given: Any, **named: Any) -> Any:
        [argument] = given or named.values()
        key = argument if argument.__hash__ else argument.tobytes()
        if (answers := owner.__dict__.get(place)) is None:
            answers = owner.__dict__[place] = {}
        if (known := answers.get(key, _UNKNOWN)) is _UNKNOWN:
            known = answers[key] = function(owner, argument)
        return known

    return cast(_Function, answer)
