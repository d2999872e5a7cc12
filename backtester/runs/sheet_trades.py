"""From a sheet's rows to trades, as a dealer writes them: bought or sold, in either notional."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from backtester.errors import ProgrammeError, listing, unknown
from backtester.ingest.layout import plain
from backtester.instruments.contract import CONTRACTS, Contract
from backtester.instruments.listed_options import ListedOptions
from backtester.instruments.options import RealisedOption
from backtester.instruments.swaps import CappedSwap
from backtester.instruments.weighted_swaps import WeightedSwap
from backtester.runs.trade_sheet import FAIR, TradeRow
from backtester.strategies.programme_file import parse_table
from backtester.strategies.terms import Trade

Keys = dict[str, Any]

_SIDES = dict.fromkeys(("long", "l", "buy", "b", "bought"), "long") | dict.fromkeys(
    ("short", "s", "sell", "sold"), "short"
)
_SIZES = "vega_notional", "variance_notional", "lots"
_IN_PLACE_OF_STRIKE = "strike_multiple", "moneyness", "delta"
_NOTIONALS_AGREE = 0.005


class SheetTrade(NamedTuple):
    """`keys` are those of a `[[trades]]` table."""

    underlying: str | None
    root: str | None
    keys: Keys


def trades_of(rows: Sequence[TradeRow], defaults: Keys, path: str) -> list[SheetTrade]:
    """Raises one error that lists every wrong row."""
    has_signs = any((row.keys.get(key) or 0) < 0 for row in rows for key in _SIZES)
    trades, wrong = [], []
    places: dict[str, str] = {}
    made_ids: Counter[str] = Counter()
    for row in rows:
        try:
            if row.faults:
                raise ProgrammeError("; ".join(row.faults))
            trade = _trade(row, defaults, has_signs, made_ids)
            if (earlier := places.setdefault(trade.keys["id"], row.place)) != row.place:
                raise ProgrammeError(f"the id {trade.keys['id']!r} is also that of {earlier}")
            trades.append(trade)
        except ProgrammeError as error:
            wrong.append(f"{row.place}: {error}")
    if wrong:
        count = f"{len(wrong)} of its {len(rows)} rows {'are' if wrong[1:] else 'is'} wrong"
        raise ProgrammeError(listing(f"{path}: {count}", wrong))
    return trades


def _trade(row: TradeRow, defaults: Keys, has_signs: bool, made_ids: Counter[str]) -> SheetTrade:
    keys = defaults | {key: value for key, value in row.keys.items() if value is not None}
    underlying, root = (
        str(keys.pop(key)).upper() if key in keys else None for key in ("underlying", "root")
    )
    if underlying is None and "underlying" in row.keys:
        raise ProgrammeError("it has no underlying")
    if "contract" not in keys:
        raise ProgrammeError(
            "it has no contract. If all are of one kind, say so under [trades_file], as in "
            'defaults = { contract = "variance_swap" }'
        )
    keys["contract"] = _contract(str(keys["contract"]))
    kind = CONTRACTS[keys["contract"]]
    if "strike" in row.keys and not keys.keys() & {"strike", *_IN_PLACE_OF_STRIKE}:
        raise ProgrammeError(f"it has no strike. For the fair one on its start, write {FAIR}")
    if keys.get("strike") == FAIR:
        del keys["strike"]
    if row.keys.get("lots") is not None and not issubclass(kind, ListedOptions):
        raise ProgrammeError(
            f"it has a quantity, which counts lots of listed options, but a {kind.name} is sized "
            "by its vega or variance notional. Leave that cell blank; or, if the column holds "
            'notionals, say so under [trades_file], as in columns = { "Qty" = "vega_notional" }'
        )
    keys["side"] = _side(keys, has_signs and "side" not in row.keys)
    keys |= {key: abs(keys[key]) for key in _SIZES if row.keys.get(key)}
    if "variance_notional" in keys:
        keys["vega_notional"] = _vega_notional(keys.pop("variance_notional"), keys, kind)
    if not (issubclass(kind, ListedOptions) or keys.get("synthetic")):
        keys.setdefault("opening_balance", True)
    if "id" not in keys:  # of its terms, so that it outlasts the rows' order
        parts = underlying, root, keys["contract"], keys.get("start"), keys.get("expiry")
        made_ids[name := "-".join(map(str, filter(None, parts)))] += 1
        keys["id"] = name if made_ids[name] == 1 else f"{name}-{made_ids[name]}"
    keys["place"] = row.place
    if slips := list(parse_table(Trade, keys).likely_slips()):
        raise ProgrammeError(f"{'; '.join(slips)}. If it is meant, add a column allow_unusual")
    return SheetTrade(underlying, root, keys)


def _contract(text: str) -> str:
    names = {plain(name): name for name in CONTRACTS}
    in_full = re.sub(
        "var(?!iance)", "variance", re.sub("vol(?!atility)", "volatility", plain(text))
    )
    if name := names.get(plain(text)) or names.get(in_full):
        return name
    raise ProgrammeError(unknown("contract", text, CONTRACTS))


def _side(keys: Keys, is_by_sign: bool) -> str:
    """A sheet with no column of sides may sign its sizes."""
    sizes = [keys[key] for key in _SIZES if isinstance(keys.get(key), int | float)]
    is_negative = any(size < 0 for size in sizes)
    if "side" not in keys and not is_by_sign:
        raise ProgrammeError("it has no side. Write long or short, or buy or sell")
    side = _SIDES.get(str(keys.get("side", "short" if is_negative else "long")).lower())
    if side is None:
        raise ProgrammeError(f"its side is {keys['side']!r}. Write long or short, or buy or sell")
    if side == "long" and is_negative:
        raise ProgrammeError("it is long, and its size is negative")
    return side


def _vega_notional(variance_notional: float, keys: Keys, kind: type[Contract]) -> float:
    """If both are given, the variance notional rules, as it does on a confirmation."""
    pays_variance = issubclass(kind, WeightedSwap) or (
        issubclass(kind, CappedSwap | RealisedOption) and kind.kind == "variance"
    )
    if not pays_variance:
        raise ProgrammeError(f"a {kind.name} has no variance notional: leave that blank")
    if not isinstance(keys.get("strike"), int | float):
        raise ProgrammeError("a variance notional needs the trade's strike")
    vega = 2.0 * keys["strike"] * variance_notional
    if not math.isclose(keys.get("vega_notional", vega), vega, rel_tol=_NOTIONALS_AGREE):
        raise ProgrammeError(
            f"its variance notional at a strike of {keys['strike']:g} is a vega notional of "
            f"{vega:,.0f}, not {keys['vega_notional']:,.0f}"
        )
    return vega
