"""The keys of a dated trade and of a roll."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields
from datetime import date
from functools import cache
from typing import Annotated, Any, Literal, Self, get_type_hints

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from backtester.errors import ProgrammeError, unknown
from backtester.hedging.settings import NonNegative, Positive, ProgrammeTable, Share
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.instruments.listed_options import ListedOptions, OptionLeg
from backtester.instruments.observation import DividendConvention
from backtester.strategies.programme_rules import Days

GREATEST_NOTIONAL = 1e11

Day = Annotated[date, Field(strict=False)]  # so that a date in quotes is a date too
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f]*$")]
Notional = Annotated[float, Field(gt=0, le=GREATEST_NOTIONAL)]
# These limits are far beyond any real term. They keep money within the ledger's whole numbers.
Money = Annotated[float, Field(ge=-1e12, le=1e12)]
Charge = Annotated[float, Field(ge=0, le=1e6)]
Rate = Annotated[float, Field(gt=-0.1, lt=0.5)]

_COMMON_TERMS = {field.name for field in fields(Contract)}
_OTC_KEYS = (
    "synthetic",
    "strike_multiple",
    "returns",
    "mean",
    "premium",
    "observation_start",
    "expected_returns",
    "unwind_value",
    "opening_balance",
)
_LEAST_LIKELY_STRIKE = 1.0
_GREATEST_STRIKE = 100_000
_GREATEST_TERM = 1e15
# Above these, a term is more often a slip than meant: the limit, and the likely slip.
_USUAL = {
    "strike": (150, "a variance, though strikes are volatilities: {root:.3g} is {root:.3g}%"),
    "cap": (10, "a volatility, though a cap is a multiple of the strike, such as 2.5"),
    "strike_multiple": (10, "a strike or a percentage, though it is a multiple, such as 1.1"),
}
SHARES_OF_EQUITY = "vega_share", "margin_share", "notional_share", "premium_share"
SIZE_KEYS = "vega_notional", "lots", *SHARES_OF_EQUITY, "vega_neutral_to"
STRIKE_KEYS = "strike", "moneyness", "delta"

_type_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)


class Terms(ProgrammeTable):
    """What a dated trade and a roll have in common. Other keys are the contract's own."""

    model_config = ConfigDict(extra="allow")

    contract: str
    """What is traded: an OTC contract on volatility, or a listed "put", "call" or "spread"."""
    side: Literal["long", "short"]
    """Whether you buy it or sell it."""
    strike_multiple: Annotated[Positive, Field(ge=1e-6, le=1e4)] = 1.0
    """Strike at this multiple of the default strike: 1.25 puts a variance call 25% out of the
    money, in volatility."""
    returns: Literal["log", "simple"] = "log"
    """The daily returns that realised variance is made of. The market's convention is log
    returns. The choice decides the sign of the cause `jump`."""
    mean: Literal["zero", "sample"] = "zero"
    """"sample" subtracts the mean return from each, and divides by one return fewer."""
    annualisation: Annotated[Positive, Field(le=1e6)] | None = None
    """The returns in a year. By default the market's: 252, or 365 for coins."""
    adjust_for_dividends: bool | None = None
    """Take each dividend out of the return of its ex-date. By default this is done if the options
    are American, or if `dividend_convention` is given."""
    dividend_convention: DividendConvention | None = None
    """How a dividend D is taken out of a move from P0 to P1: "added", the default, is (P1 + D) /
    P0, and "deducted" is P1 / (P0 - D)."""
    keep_dates: bool = False
    """Keep the agreed dates even if the exchange moves the options' expiry."""
    allow_unusual: bool = Field(default=False, exclude=True)  # no term of the trade, so not stored
    """Accept terms that look like slips: a strike above 150, or a `cap` or `strike_multiple` above
    10."""
    synthetic: bool = False
    """Hold the options and the delta that replicate the contract, and not the contract itself."""
    start: Day | None = None
    """The first day on which a trade may be opened. By default, that of the first chain."""

    vega_notional: Notional | None = None
    """The size of an OTC contract, in money for a volatility point. The variance notional is this
    over twice the strike. Give one size: this, `lots`, a share of equity or `vega_neutral_to`."""
    vega_share: Share | None = None
    """Size the trade to a vega notional of this share of equity. It needs `[capital]`."""
    margin_share: Share | None = None
    """Size the trade so that its opening margin is this share of equity. It needs `[capital]`."""
    notional_share: Annotated[Positive, Field(le=20)] | None = None
    """Size listed options to cover this share of equity in the underlying: 1 covers it all. It
    needs `[capital]`."""
    premium_share: Share | None = None
    """Size the trade to spend, or bring in, this share of equity a year: 0.01 is 1%. A swap's
    premium is the most that its buyer can lose. It needs `[capital]`."""
    vega_neutral_to: Name | Annotated[list[Name], Field(min_length=1)] | None = None
    """Size the trade to cancel the vega of the strategy of this name, or of a list of them. Their
    hedges are not counted."""
    vega_ratio: Annotated[Positive, Field(le=100)] | None = None
    """With `vega_neutral_to`, the share of that vega to cancel: 0.2 for each of five stocks against
    an index. By default, 1."""
    vega_band: NonNegative | None = None
    """With `vega_neutral_to`, resize once the vega is further from its target than this share of
    it. By default, 0.05."""

    @property
    def sign(self) -> int:
        return 1 if self.side == "long" else -1

    @property
    def kind(self) -> type[Contract]:
        return CONTRACTS[self.contract]

    @property
    def is_listed(self) -> bool:
        return issubclass(self.kind, ListedOptions)

    @property
    def offsets(self) -> list[str]:
        named = self.vega_neutral_to
        return [named] if isinstance(named, str) else named or []

    @property
    def size_key(self) -> str:
        return self._size_keys()[0]

    @property
    def unit_key(self) -> str:
        """The key in which its size is stated, however that is found."""
        return "lots" if self.is_listed else "vega_notional"

    def legs(self) -> tuple[OptionLeg, ...]:
        """Of listed options, as they are asked for."""
        common = dict.fromkeys(_COMMON_TERMS)
        options = self.kind(**common, **self.contract_terms())  # type: ignore[arg-type]
        assert isinstance(options, ListedOptions)
        return options.legs_to_find(getattr(self, "strike", None))

    def likely_slips(self, booked: Mapping[str, Any] | None = None) -> Iterator[str]:
        """Each in words, but for the values that were `booked` already."""
        for key, (most, slip) in () if self.is_listed or self.allow_unusual else _USUAL.items():
            value: Any = getattr(self, key, None)
            if type(value) in (int, float) and most < value != (booked or {}).get(key):
                yield f"{key} = {value:g} looks like {slip.format(root=value**0.5)}"

    def _size_keys(self) -> list[str]:
        own = [key for key in SIZE_KEYS if key != "lots" or self.is_listed]
        return [key for key in own if getattr(self, key, None) is not None]

    def contract_terms(self) -> dict[str, Any]:
        """The keys that belong to this kind of contract, checked against its fields."""
        hints = _type_hints(self.kind)
        own = [field.name for field in fields(self.kind) if field.name not in _COMMON_TERMS]
        terms = {}
        for key, given in (self.model_extra or {}).items():
            if key not in own and key in ("moneyness", "delta"):
                raise ValueError(
                    f"`{key}` is for listed options. For a {self.contract}, give the strike as a "
                    "multiple of the fair one, as in strike_multiple = 1.25, or give `strike`."
                )
            if key not in own:
                raise ValueError(unknown("key", key, [*type(self).model_fields, *own]))
            terms[key] = checked(key, hints[key], given)
            if isinstance(given, int | float) and abs(given) > _GREATEST_TERM:
                raise ValueError(f"{key} should be within {_GREATEST_TERM:g} of zero")
        return terms

    @model_validator(mode="after")
    def _contract_is_known(self) -> Self:
        if self.contract not in CONTRACTS:
            raise ValueError(unknown("contract", self.contract, CONTRACTS))
        try:
            self.legs() if self.is_listed else self.contract_terms()
        except ProgrammeError as error:
            raise ValueError(str(error)) from None
        return self

    @model_validator(mode="after")
    def _has_one_size(self) -> Self:
        sizes = self._size_keys()
        alien = ("vega_notional",) if self.is_listed else ("notional_share",)
        others = [key for key in SIZE_KEYS[2:] if key not in alien]
        if not sizes:
            raise ValueError(
                f"the key {self.unit_key!r} is missing. To size trades from [capital] or from "
                f"another strategy, give {', '.join(others[:-1])} or {others[-1]} instead"
            )
        if len(sizes) > 1:
            raise ValueError(f"give {sizes[0]} or {sizes[1]}, not both")
        if sizes[0] in alien:
            raise ValueError(
                f"a {self.contract} has no {sizes[0]}: give {self.unit_key}, or one of "
                f"{', '.join(others)}"
            )
        if not self.offsets and (self.vega_ratio or self.vega_band is not None):
            raise ValueError("vega_ratio and vega_band go with vega_neutral_to")
        return self

    @model_validator(mode="after")
    def _listed_options_have_no_swap_terms(self) -> Self:
        for key in _OTC_KEYS if self.is_listed else ():
            field = type(self).model_fields.get(key)
            if field and getattr(self, key) != field.default:
                raise ValueError(
                    f"{key} is a term of OTC contracts, not of a listed {self.contract}"
                )
        return self

    @model_validator(mode="after")
    def _dividend_terms_agree(self) -> Self:
        if self.dividend_convention and self.adjust_for_dividends is False:
            raise ValueError(
                "dividend_convention has no effect with adjust_for_dividends = false: remove one"
            )
        return self


class Trade(Terms):
    id: Name
    """The trade's name in the ledger. By default, its contract and its start."""
    start: Day
    """The trade date. Its close is the first fixing. A trade with a `strike` may start before the
    run does, and is then taken over in mid-life."""
    expiry: Day
    """The session of the last fixing."""
    strike: Annotated[Positive, Field(le=1e9)] | None = None
    """In volatility points, so 20 is 20%; for a listed option, a price. By default a swap is struck
    at its fair value, and an option on variance at the variance swap's strike."""
    premium: Annotated[NonNegative, Field(le=1e12)] | None = None
    """The price of an OTC option, in money. By default, the model's."""
    observation_start: Day | None = None
    """The first fixing of a forward-starting swap. By default, `start`."""
    expected_returns: Annotated[int, Field(gt=0, le=1_000_000)] | None = None
    """The number of returns that realised variance is divided by. By default, the sessions that
    were scheduled on `start`."""
    unwind: Day | None = None
    """The day on which to close the trade early."""
    unwind_value: Money | None = None
    """The money received for the unwind, or paid if negative. By default, that day's mark."""
    opening_balance: bool = False
    """For a trade that began before the run: bring its value in as an opening balance, so that its
    past is not P&L. In a spreadsheet it is on unless a column says no."""
    currency: Name | None = Field(default=None, exclude=True)  # only checked, so not stored
    """The trade's currency, as a check. Any but the underlying's is refused."""
    counterparty: Name | None = None
    """A name, which is kept in the view `trades`."""
    tags: list[Name] | None = None
    """Labels of your own, which are kept in the view `trades`."""
    place: str | None = Field(default=None, exclude=True)  # its row in a sheet, for messages

    def sized(self, size: float) -> Self:
        """With that many lots or that vega notional, in place of any rule for finding it."""
        return self.model_copy(update=dict.fromkeys(self._size_keys()) | {self.unit_key: size})

    @model_validator(mode="before")
    @classmethod
    def _default_id(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "id" not in keys:
            return {"id": f"{keys.get('contract')}-{keys.get('start')}", **keys}
        return keys

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        if self.start.year <= 1800:
            raise ValueError(f"start ({self.start}) must be after the year 1800")
        if self.expiry <= self.start:
            raise ValueError(f"expiry ({self.expiry}) must be after start ({self.start})")
        if self.observation_start and not self.start <= self.observation_start < self.expiry:
            raise ValueError("observation_start must be on or after start, and before expiry")
        if self.unwind and not self.start < self.unwind < self.expiry:
            raise ValueError("unwind must be after start and before expiry")
        if self.unwind_value is not None and not self.unwind:
            raise ValueError("unwind_value needs the date of the `unwind`")
        if self.premium is not None and not self.kind.has_premium:
            raise ValueError(f"a {self.contract} has no premium: give its `strike` instead")
        if self.strike and self.strike_multiple != 1:
            raise ValueError("give strike or strike_multiple, not both")
        if self.synthetic and self.unwind_value is not None:
            raise ValueError("a synthetic trade is unwound at the quotes: remove unwind_value")
        if self.is_listed:
            return self
        if self.strike and self.strike > _GREATEST_STRIKE:
            raise ValueError(f"strike should be less than or equal to {_GREATEST_STRIKE}")
        if self.strike and self.strike < _LEAST_LIKELY_STRIKE:
            raise ValueError(
                f"strikes are in points, so write {100 * self.strike:g} for {self.strike:g}"
            )
        return self


class Roll(Terms):
    tenor_days: Annotated[Days, Field(gt=0)]
    """Each trade takes the listed expiry that is nearest to this many calendar days ahead."""
    end: Day | None = None
    """The last day on which a trade may be opened. By default the roll goes on while there are
    chains."""
    every_days: Annotated[Days, Field(gt=0)] | None = None
    """Open a trade every so many calendar days, whatever is open, which makes a ladder. By default
    the next opens when the last one ends."""
    days_before_expiry: Days = 0
    """Unwind each trade at least this many calendar days before its expiry."""
    common_expiries: bool = False
    """In a book, take only an expiry that every strategy's underlying lists that day. An index then
    passes over its weekly expiries if its stocks have only monthly ones."""

    @model_validator(mode="after")
    def _terms_agree(self) -> Self:
        if self.days_before_expiry >= self.tenor_days:
            raise ValueError("days_before_expiry must be less than tenor_days")
        return self

    def trade(self, trade_id: str, start: date, expiry: date) -> Trade:
        terms = self.model_dump(
            include={*Terms.model_fields, *(self.model_extra or {})} - {"start"}
        )
        return Trade(id=trade_id, start=start, expiry=expiry, **terms)


def checked(key: str, annotation: Any, given: Any, as_json: bool = False) -> Any:
    adapter = _adapter(annotation)
    try:
        # As JSON, a strict check takes tables for records, and a stored date's text for a date.
        if as_json or isinstance(given, list | str):
            return adapter.validate_json(json.dumps(given, default=str), strict=True)
        return adapter.validate_python(given, strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        parts = [f"item {p + 1}" if isinstance(p, int) else p for p in first["loc"]]
        place = ", ".join([key, *parts]) if isinstance(given, list) else key
        raise ValueError(f"{place}: {first['msg']}, not {first['input']!r}") from None


@cache
def _adapter(annotation: Any) -> TypeAdapter[Any]:
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False))
