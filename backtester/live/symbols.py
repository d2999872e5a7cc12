"""Instruments as a broker spells them."""

import re
from datetime import date
from functools import cache

from backtester.ingest.chains import option_symbols
from backtester.ingest.files.parsing import read_stamp
from backtester.instruments.instrument import (
    Future,
    Instrument,
    ListedOption,
    OtherInstrument,
    Spot,
    parse_instrument,
)
from backtester.market.calendar import Calendar
from backtester.market.expiries import scheduled_expiry, settlement_session
from backtester.market.markets import Markets
from backtester.market.underlyings import Underlying

_US_CALENDARS = ("XNYS", "XNAS", "XCBF", "weekdays")
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH_CODES = "FGHJKMNQUVXZ"

_INDEX_FUTURES = ("ES", "MES", "NQ", "MNQ", "RTY", "M2K")
"""They expire on the third Friday of each quarter's last month."""
_VIX_FUTURES = {"VX": "VIX", "VXM": "VXM"}
"""The ledger's name for each root."""

_ROOT, _STRIKE = r"(?P<root>[A-Z][A-Z0-9./]{0,5}?)", r"(?P<strike>\d+(?:\.\d+)?)"
_SLASHED, _SIDE = r"(?P<expiry>\d\d?/\d\d?/(?:\d\d){1,2})", r"(?P<side>[CP])"
_OPTION_FORMS = {
    "Interactive Brokers": rf"{_ROOT} (?P<expiry>\d\d[A-Z]{{3}}\d\d) {_STRIKE} {_SIDE}",
    "Schwab": rf"{_ROOT} {_SLASHED} {_STRIKE} {_SIDE}",
    "thinkorswim": rf"\.{_ROOT}(?P<expiry>\d{{6}}){_SIDE}(?!0\d){_STRIKE}",
    "Bloomberg": rf"{_ROOT}(?: US)? {_SLASHED} {_SIDE}{_STRIKE}(?: INDEX| EQUITY)?",
}
_FUTURE = re.compile(
    rf"/?({'|'.join((*_INDEX_FUTURES, *_VIX_FUTURES))})"
    rf"(?:([{_MONTH_CODES}])(\d\d?)(?::[A-Z]+| INDEX)?| \d\d({'|'.join(_MONTHS)})(\d\d))"
)
_MONTH_CODED = re.compile(rf"/?(.+)([{_MONTH_CODES}])(\d\d?)")
_SHARE = re.compile(r"[A-Z]{1,5}(?:[./ -][A-Z])?")


def parse_symbol(symbol: str, underlying: Underlying, calendar: Calendar, day: date) -> Instrument:
    """From the ledger's name or a broker's, in capitals. `day` settles the decade of ESH3.

    Raises ValueError for an option whose date or strike cannot be.
    """
    if symbol in underlying.aliases or symbol.lstrip("^$._") == underlying.symbol:
        return Spot(underlying.symbol, underlying.currency)
    named = parse_instrument(symbol, underlying.symbol, underlying.currency)
    if isinstance(named, ListedOption):
        terms = named.root, named.expiry, named.strike, named.is_call
        return listed_option(*terms, underlying, calendar)
    if not isinstance(named, OtherInstrument):
        return named
    if option := _option_terms(symbol):
        return listed_option(*option, underlying, calendar)
    if _SHARE.fullmatch(symbol):
        return Spot(symbol, underlying.currency)
    own = _described_future(symbol, underlying, calendar, day)
    return own or _future(symbol, calendar, day) or named


def listed_option(
    root: str, expiry: date, strike: float, is_call: bool, of: Underlying, calendar: Calendar
) -> ListedOption:
    expiry = settlement_session(calendar, expiry)
    return ListedOption(of.symbol, of.currency, expiry, of.current_root(root), strike, is_call)


def _option_terms(symbol: str) -> tuple[str, date, float, bool] | None:
    listed = option_symbols.occ(symbol) or option_symbols.deribit(symbol)
    if listed and listed.expiry and listed.strike:
        return listed.root, listed.expiry.day, listed.strike, listed.type == "call"
    for form in _OPTION_FORMS.values():
        if found := re.fullmatch(form, symbol):
            written = f"20{found['expiry']}" if found["expiry"].isdigit() else found["expiry"]
            expiry = read_stamp(written, "month_first").day
            return found["root"], expiry, float(found["strike"]), found["side"] == "C"
    return None


def _future(symbol: str, calendar: Calendar, day: date) -> Future | None:
    if not (found := _FUTURE.fullmatch(symbol)):
        return None
    root, code, digits = found[1], found[2], found[3] or found[5]
    month = _MONTH_CODES.index(code) + 1 if code else _MONTHS.index(found[4]) + 1
    year = _year(digits, day)
    if root in _VIX_FUTURES:
        friday = option_symbols.third_friday(year + month // 12, month % 12 + 1)
        return Future(_VIX_FUTURES[root], "USD", option_symbols.vix_settlement(calendar, friday))
    if month % 3:
        return None
    friday = option_symbols.third_friday(year, month)
    return Future(root, "USD", settlement_session(calendar, friday))


def _described_future(symbol: str, of: Underlying, calendar: Calendar, day: date) -> Future | None:
    """Of those in the market settings that have a rule for their expiries."""
    found = _MONTH_CODED.fullmatch(symbol)
    if not (found and (spec := of.futures.get(found[1])) and spec.expires):
        return None
    if (month := _MONTH_CODES.index(found[2]) + 1) not in spec.months:
        return None
    listed = scheduled_expiry(spec.expires, _year(found[3], day), month)
    return Future(found[1], of.currency, settlement_session(calendar, listed))


def _year(digits: str, day: date) -> int:
    """The first with that last digit from last year on, whose December may still be shown."""
    if len(digits) == 2:
        return 2000 + int(digits)
    return day.year - 1 + (int(digits) - day.year + 1) % 10


def _future_symbol(held: Future, underlying: Underlying) -> str:
    """Only a symbol that is read back as the same future: a weekly one has no month of its own."""
    assert held.expiry
    root = next((root for root, name in _VIX_FUTURES.items() if name == held.underlying), None)
    month = f"{_MONTH_CODES[held.expiry.month - 1]}{held.expiry.year % 10}"
    if root:
        is_monthly = _future(root + month, _new_york(), held.expiry) == held
        return root + month if is_monthly else str(held)
    spec = underlying.futures.get(held.underlying)
    has_rule = spec.expires if spec else held.underlying in _INDEX_FUTURES
    return held.underlying + month if has_rule else str(held)


@cache
def _new_york() -> Calendar:
    return Markets().calendar("XNYS")


def exchange_symbol(held: Instrument, underlying: Underlying) -> str:
    """SPXW190118C02500000, BTC-5JUL24-65000-C or ESH3 where they apply; else the ledger's name."""
    if isinstance(held, Future):
        return _future_symbol(held, underlying)
    if not isinstance(held, ListedOption):
        return str(held)
    root, expiry, side = held.root, held.expiry, "C" if held.is_call else "P"
    if underlying.calendar == "DERIBIT":
        day = f"{expiry.day}{_MONTHS[expiry.month - 1]}{expiry:%y}"
        return f"{root}-{day}-{held.strike:.10g}-{side}"
    thousandths = round(held.strike * 1000)
    fits = thousandths < 10**8 and abs(thousandths - held.strike * 1000) < 1e-6
    is_american = underlying.calendar in _US_CALENDARS and underlying.currency == "USD"
    if fits and is_american and re.fullmatch(r"[A-Z][A-Z0-9]{0,5}", root):
        return f"{root}{expiry:%y%m%d}{side}{thousandths:08}"
    return str(held)


def tick_of(held: Instrument, underlying: Underlying) -> float | None:
    """Of a future or a tracking share, where it is known."""
    if share := underlying.shares.get(str(held)):
        return share.tick
    if not isinstance(held, Future):
        return None
    spec = underlying.futures.get(held.underlying)
    if not spec and held.underlying in _VIX_FUTURES.values():  # as a hedge in another market
        spec = Markets().underlying("VIX").futures.get(held.underlying)
    return spec.tick if spec else None


def in_ticket_order(each: Instrument) -> tuple[object, ...]:
    """Options by series and strike, and then the rest."""
    if isinstance(each, ListedOption):
        return 0, each.series, each.strike, each.is_call
    return 1, str(each)
