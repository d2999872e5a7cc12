"""What a mapping of columns may hold. docs/reference/data.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from backtester.errors import unknown
from backtester.validation import Keys, Zone, wanted

_SIDED = [f"{side}_{name}" for side in ("call", "put") for name in ("bid", "ask")]
_COUNTS = [f"{s}{name}" for s in ("", "call_", "put_") for name in ("volume", "open_interest")]
_STYLES = ["settles", "exercise", "non_standard"]
# For each kind: the sets of fields of which it needs one each, and the fields that it may have.
_FIELDS: dict[str, tuple[list[list[str]], list[str]]] = {
    "chain": (
        [
            ["expiry", "contract"],
            ["strike", "contract"],
            ["type", "contract", " ".join(_SIDED)],
            ["bid ask", "settle", " ".join(_SIDED)],
        ],
        ["date", "underlying", "root", "underlying_price", "multiplier", *_STYLES, *_COUNTS],
    ),
    "closes": ([["date"], ["close", "value"]], ["underlying", "dividend", "split"]),
    "settlement_values": ([["date"], ["value"]], ["underlying"]),
    "rates": ([["date"], ["rate"]], ["currency", "tenor_days"]),
    "futures": ([["expiry"], ["settle"]], ["date", "underlying"]),
    "swaps": (
        [["date"], ["expiry"], ["variance_swap", "volatility_swap"]],
        ["underlying", "start"],
    ),
    "actions": ([["date"], ["dividend", "split"]], ["underlying"]),
}
_WITHOUT_COLUMNS = {"date_order", "decimal", "encoding", "strike_scale"}


def _codec(name: str) -> str:
    b" ".decode(name, "replace")
    return name


_Kind = Annotated[
    str, Field(pattern=f"^({'|'.join(_FIELDS)})$"), wanted(f"one of: {', '.join(_FIELDS)}")
]
_Order = Annotated[Literal["month_first", "day_first"], wanted("one of: month_first, day_first")]
_Encoding = Annotated[str, AfterValidator(_codec), wanted('an encoding like "cp1251"')]
_Scale = Annotated[float, Field(gt=1e-9, lt=1e9, strict=False), wanted("a positive number")]
_Word = Annotated[str, wanted("in quotes")]


class MappingKeys(Keys):
    kind: _Kind = "chain"
    columns: dict[str, Any] | None = None
    date_order: _Order | None = None
    decimal: Annotated[Literal[".", ","], wanted('one of: "." and ","')] | None = None
    percent: Annotated[bool, Field(strict=False), wanted("true or false")] = False
    strike_scale: _Scale | None = None
    encoding: _Encoding | None = None
    timezone: Zone | None = None
    call: _Word | None = None
    put: _Word | None = None

    @model_validator(mode="after")
    def _columns_suit_the_kind(self) -> Self:
        if self.columns is None:
            if others := sorted(self.model_fields_set - _WITHOUT_COLUMNS):
                raise ValueError(f"{others[0]} applies only with a table of [columns].")
            return self
        needs, optional = _FIELDS[self.kind]
        fields = {*optional, *(field for need in needs for way in need for field in way.split())}
        for field in self.columns:
            if field not in fields:
                raise ValueError(f"in [columns], {unknown(f'{self.kind} field', field, fields)}")
        for need in needs:
            if not any(set(way.split()) <= self.columns.keys() for way in need):
                ways = " or ".join(way.replace(" ", " and ") for way in need)
                raise ValueError(f"[columns] needs {ways}.")
        places = self.columns.values()
        by_position = all(type(place) is int and place > 0 for place in places)
        if not by_position and not all(isinstance(place, str) for place in places):
            raise ValueError("[columns] must give headings in quotes, or else positions from 1.")
        return self
