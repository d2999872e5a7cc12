"""The few numbers that turn a volatility index into chains, and the file that holds them."""

import json
from collections.abc import Callable
from datetime import date
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from backtester.errors import DataError, ProgrammeError
from backtester.typed_text import decoded, parse_toml
from backtester.validation import Keys, validated, wanted

INDEX_DAYS = 30
BUILT_IN = Path(__file__).with_name("spx.toml")
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
LAST_WEEK = -1

Cycle = Literal["monthly", "weekly", "daily"]
SeriesName = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f]{1,200}$")]
StrikeStep = Annotated[float, Field(gt=0, le=1e6)]
StrikeRange = Annotated[
    list[Annotated[float, Field(ge=1, le=20)]], Field(min_length=2, max_length=2)
]
Tick = Annotated[float, Field(ge=0, le=1e3)]
HalfSpread = Annotated[float, Field(ge=0, le=10)]

_Name = Annotated[SeriesName, wanted("a name in quotes")]
_Coefficients = Annotated[
    list[Annotated[float, Field(ge=-10, le=10)]],
    Field(min_length=3, max_length=3),
    wanted("three numbers from -10 to 10"),
]
_Span = Annotated[
    list[Annotated[float, Field(gt=0, le=1000)]],
    Field(min_length=2, max_length=2),
    wanted("its lowest and highest values, such as [12.0, 80.0]"),
]


class SmileShape(Keys):
    """Each parameter of `surface.mixtures` is linear in the `surface.smile_factors`.

    Beyond `index_span` and `skew_span`, which the fit saw, the parameters stay as at the ends.
    """

    PARAMETERS: ClassVar = "dispersion", "tail", "skew", "diffusion", "fade"

    index_span: _Span
    skew_span: _Span
    typical_skew: Annotated[float, Field(gt=0, le=1000), wanted("a level, such as 122")]
    dispersion: _Coefficients
    tail: _Coefficients
    skew: _Coefficients
    diffusion: _Coefficients
    fade: _Coefficients

    @property
    def coefficients(self) -> list[list[float]]:
        return [getattr(self, name) for name in self.PARAMETERS]


class Tenor(Keys):
    """A point of the term structure: its own `index`, on the days when that is stored.

    Otherwise the log of its ratio to the next tenor towards 30 days is linear in the
    `surface.term_factors`.
    """

    days: Annotated[int, Field(ge=2, le=730), wanted("a whole number from 2 to 730")]
    index: _Name | None = None
    log_ratio: _Coefficients = Field(default_factory=lambda: [0.0, 0.0, 0.0])


class Era(Keys):
    """How options were listed and quoted, from `since` until the next era."""

    since: Annotated[date, Field(strict=False), wanted("a date, such as 2005-10-28")] = date.min
    expiries: Annotated[Cycle, wanted('"monthly", "weekly" or "daily"')]
    strike_step: Annotated[StrikeStep, wanted("a positive number")]
    strike_range: Annotated[StrikeRange, wanted("two numbers from 1 to 20, such as [7, 3]")]
    tick: Annotated[Tick, wanted("a price from 0 to 1000")]
    half_spread: Annotated[HalfSpread, wanted("from 0 to 10 volatility points")]


class Shape(Keys):
    underlying: _Name
    index: _Name
    skew_index: _Name | None = None
    total_return: _Name | None = None
    expiry_weekday: Annotated[
        str, Field(pattern=f"^({'|'.join(WEEKDAYS)})$"), wanted('a day, such as "Friday"')
    ]
    expiry_week: Annotated[Literal[1, 2, 3, 4, -1], wanted("from 1 to 4, or -1 for the last")]
    smile: SmileShape
    tenors: list[Tenor] = Field(default=[])
    eras: list[Era]

    @model_validator(mode="after")
    def _is_in_order(self) -> Self:
        days = [tenor.days for tenor in self.tenors]
        if INDEX_DAYS in days or days != sorted(set(days)):
            raise ValueError(f"the tenors' days must rise, and leave out {INDEX_DAYS}.")
        if not self.eras or any(a.since >= b.since for a, b in pairwise(self.eras)):
            raise ValueError("there must be at least one era, and each `since` must be later.")
        return self

    @property
    def optional_series(self) -> list[str]:
        names = self.skew_index, *(tenor.index for tenor in self.tenors), self.total_return
        return [name for name in names if name]

    def era(self, day: date) -> Era:
        """The first era also serves before its start."""
        return next((era for era in reversed(self.eras) if era.since <= day), self.eras[0])

    def with_listing(self, **keys: Any) -> "Shape":
        """With these keys of an `Era` in every era."""
        return self.model_copy(update={"eras": [era.model_copy(update=keys) for era in self.eras]})


@cache
def built_in_shape() -> Shape:
    return read_shape(BUILT_IN)


def chosen_shape(
    symbol: str, shape: Shape | None, index: str | None, symbol_of: Callable[[str], str] = str.upper
) -> Shape:
    """`shape`, or else the built-in one. With an `index`, it can be lent to another underlying."""
    shape = shape or built_in_shape()
    symbol, index = symbol_of(symbol), index and symbol_of(index)
    if symbol == symbol_of(shape.underlying):
        return shape.model_copy(update={"underlying": symbol, "index": index or shape.index})
    if not index:
        raise ProgrammeError(
            f"The shape is that of {shape.underlying}, not {symbol}. Fit one with `backtester "
            f"shape`, or lend this one by naming the volatility `index` of {symbol}."
        )
    # The lender's other series say nothing of this market.
    tenors = [tenor.model_copy(update={"index": None}) for tenor in shape.tenors]
    own = {"underlying": symbol, "index": index, "skew_index": None, "total_return": None}
    return shape.model_copy(update=own | {"tenors": tenors})


def read_shape(path: Path) -> Shape:
    try:
        text = decoded(path.read_bytes())
    except OSError as error:
        raise DataError(f"The shape {path} cannot be read: {error.strerror}.") from None
    except UnicodeError as error:
        raise DataError(f"{path}: {error}.") from None
    return validated(Shape, parse_toml(text, str(path)), str(path))


def shape_text(shape: Shape, comment: str) -> str:
    """The TOML that `read_shape` reads."""

    def lines(table: dict[str, Any]) -> list[str]:
        return [
            f"{key} = {value if isinstance(value, date) else json.dumps(value, ensure_ascii=False)}"
            for key, value in table.items()
            if value != date.min
        ]

    keys = shape.model_dump(exclude_none=True)
    tables = [("[smile]", keys.pop("smile"))]
    tables += [(f"[[{name}]]", table) for name in ("tenors", "eras") for table in keys.pop(name)]
    head = [f"# {line}" for line in comment.splitlines()] + lines(keys)
    blocks = [head, *([heading, *lines(table)] for heading, table in tables)]
    return "\n\n".join(map("\n".join, blocks)) + "\n"
