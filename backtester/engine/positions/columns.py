"""Numbers for many trades at once, so that a formula written for one trade serves them all."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import cache
from itertools import repeat
from typing import Any, TypeVar

import numpy as np

from backtester.quant.arrays import Array

_Record = TypeVar("_Record")
_Operator = Callable[[Any, Any], Any]


def _elementwise(operation: _Operator, is_exact: bool = True) -> tuple[_Operator, _Operator]:
    """The method, and its reflection. It `is_exact` if IEEE 754 fixes every bit of its result."""

    def method(self: "Column", other: Any) -> "Column":
        if type(other) is Column:
            if is_exact and (self.is_float or other.is_float):
                return Column(operation(self.floats, other.floats))
            return Column(list(map(operation, self.values, other.values)))
        if is_exact and (self.is_float or isinstance(other, float)):
            return Column(operation(self.floats, other))
        return Column(list(map(operation, self.values, repeat(other))))

    def reflected(self: "Column", other: Any) -> "Column":
        if is_exact and (self.is_float or isinstance(other, float)):
            return Column(operation(other, self.floats))
        return Column(list(map(operation, repeat(other), self.values)))

    return method, reflected


class Column:
    """A number for each trade. Its integers and its powers are Python's own, so each trade
    gets the very bits that it would alone, and nothing overflows.

    It has no truth and no order: a formula that would branch on it raises.
    """

    __slots__ = ("_floats", "_values", "is_float")
    __array_ufunc__ = None  # so that numpy's scalars leave the arithmetic to it

    def __init__(self, values: list[Any] | Array) -> None:
        self._values = values if isinstance(values, list) else None
        self._floats = None if isinstance(values, list) else values
        self.is_float = self._values is None or isinstance(self._values[0], float)

    @property
    def values(self) -> list[Any]:
        return self.floats.tolist() if self._values is None else self._values

    @property
    def floats(self) -> Array:
        if self._floats is None:
            self._floats = np.array(self._values, float)
        return self._floats

    __add__, __radd__ = _elementwise(operator.add)
    __sub__, __rsub__ = _elementwise(operator.sub)
    __mul__, __rmul__ = _elementwise(operator.mul)
    __truediv__, __rtruediv__ = _elementwise(operator.truediv)
    __pow__, __rpow__ = _elementwise(operator.pow, is_exact=False)

    def __neg__(self) -> "Column":
        return Column(-self.floats if self.is_float else list(map(operator.neg, self.values)))

    def __round__(self) -> "Column":
        if self.is_float and np.abs(self.floats).max() < 2**62:  # NaN is left to raise
            return Column(np.rint(self.floats).astype(np.int64).tolist())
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
