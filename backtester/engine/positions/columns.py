"""Numbers for many trades at once, so that a formula written for one trade serves them all."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import cache
from itertools import repeat
from typing import Any, TypeVar

_Record = TypeVar("_Record")
_Operator = Callable[[Any, Any], Any]


def _elementwise(operation: _Operator) -> tuple[_Operator, _Operator]:
    """The method, and its reflection."""

    def method(self: "Column", other: Any) -> "Column":
        others = other.values if type(other) is Column else repeat(other)
        return Column(list(map(operation, self.values, others)))

    def reflected(self: "Column", other: Any) -> "Column":
        return Column(list(map(operation, repeat(other), self.values)))

    return method, reflected


class Column:
    """A number for each trade. Unlike an array's, its arithmetic is Python's own, so each trade
    gets the very bits that it would alone, and its integers never overflow.

    It has no truth and no order: a formula that would branch on it raises.
    """

    __slots__ = ("values",)
    __array_ufunc__ = None  # so that numpy's scalars leave the arithmetic to it

    def __init__(self, values: list[Any]) -> None:
        self.values = values

    __add__, __radd__ = _elementwise(operator.add)
    __sub__, __rsub__ = _elementwise(operator.sub)
    __mul__, __rmul__ = _elementwise(operator.mul)
    __truediv__, __rtruediv__ = _elementwise(operator.truediv)
    __pow__, __rpow__ = _elementwise(operator.pow)

    def __neg__(self) -> "Column":
        return Column(list(map(operator.neg, self.values)))

    def __round__(self) -> "Column":
        return Column(list(map(round, self.values)))

    def __bool__(self) -> bool:
        raise TypeError("the trades of a cohort differ in this, so it cannot decide for them all")


def stacked(values: list[Any]) -> Any:
    """Their one value if they are all equal, and otherwise a `Column`."""
    first = values[0]
    return first if first == values[-1] and values.count(first) == len(values) else Column(values)


def unstacked(value: Any, count: int) -> Iterable[Any]:
    return value.values if type(value) is Column else repeat(value, count)


def stacked_record(records: Sequence[_Record], **given: Any) -> _Record:
    """One named tuple or dataclass with each field stacked, but for those `given`."""
    kind: Any = type(records[0])
    for name in _field_names(kind):
        if name not in given:
            given[name] = stacked(list(map(operator.attrgetter(name), records)))
    record: _Record = kind(**given)
    return record


def unstacked_records(record: _Record, count: int) -> Iterator[_Record]:
    kind: Any = type(record)
    columns = [unstacked(getattr(record, name), count) for name in _field_names(kind)]
    if issubclass(kind, tuple):
        return map(tuple.__new__, repeat(kind), zip(*columns, strict=True))
    return map(kind, *columns)


@cache
def _field_names(kind: Any) -> Sequence[str]:
    return getattr(kind, "_fields", None) or [field.name for field in fields(kind)]
