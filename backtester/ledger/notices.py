"""Which notices could change a result, and which of one code's stands for them all."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import NamedTuple

MATERIAL, INFORMATIVE = "could change the result", "for information"
MATERIAL_HEADING = "What could change the result"

# Every code of a notice or an alert, the gravest first. reference/notices.toml explains each.
CODES = {
    "reconstructed_chains": MATERIAL,
    "booked_on_disputed_data": MATERIAL,
    "pending": MATERIAL,
    "correction": MATERIAL,
    "restated": MATERIAL,
    "catch_up": MATERIAL,
    "folder_set_aside": MATERIAL,
    "fills_queried": MATERIAL,
    "already_filled": MATERIAL,
    "orders_not_held": MATERIAL,
    "no_ticket": MATERIAL,
    "as_issued": MATERIAL,
    "rest_settled": MATERIAL,
    "no_backtest": MATERIAL,
    "source_failed": MATERIAL,
    "inbox": MATERIAL,
    "quarantined": MATERIAL,
    "doubtful_data": MATERIAL,
    "data_set_aside": MATERIAL,
    "fx_jump": MATERIAL,
    "margin_call": MATERIAL,
    "limit_breached": MATERIAL,
    "limit_unchecked": MATERIAL,
    "no_risk": MATERIAL,
    "missing_fixing": MATERIAL,
    "missing_dividend": MATERIAL,
    "settled_on_close": MATERIAL,
    "no_volatility_index": MATERIAL,
    "no_chain": MATERIAL,
    "degenerate_quotes": MATERIAL,
    "vol_of_vol_jump": MATERIAL,
    "model_fallback": MATERIAL,
    "poor_fit": MATERIAL,
    "traded_at_model": MATERIAL,
    "hedge_not_traded": MATERIAL,
    "variance_beyond_strikes": MATERIAL,
    "hole_in_strikes": MATERIAL,
    "wide_spreads": MATERIAL,
    "solver_failed": MATERIAL,
    "too_few_strikes": MATERIAL,
    "under_one_lot": MATERIAL,
    "no_options_held": MATERIAL,
    "empty_bound": MATERIAL,
    "limits_unmet": MATERIAL,
    "outside_strip": MATERIAL,
    "strip_edge": MATERIAL,
    "strip_not_extended": MATERIAL,
    "steep_claim": MATERIAL,
    "order_lapsed": MATERIAL,
    "special_dividend": MATERIAL,
    "large_dividend": MATERIAL,
    "jump": MATERIAL,
    "missing_signal": MATERIAL,
    "entry_skipped": MATERIAL,
    "entry_delayed": MATERIAL,
    "exit_delayed": MATERIAL,
    "close_delayed": MATERIAL,
    "order_capped": MATERIAL,
    "delta_price_off": MATERIAL,
    "delta_after_settlement": MATERIAL,
    "delta_by_carry": MATERIAL,
    "no_share_dividends": MATERIAL,
    "coarse_delta": MATERIAL,
    "far_premium": MATERIAL,
    "far_strike": MATERIAL,
    "no_premium": MATERIAL,
    "american_options": MATERIAL,
    "unknown_root": MATERIAL,
    "other_root": MATERIAL,
    "other_expiry": MATERIAL,
    "anchor_changed": MATERIAL,
    "weak_anchor": MATERIAL,
    "unlike_expiries": MATERIAL,
    "beyond_expiries": MATERIAL,
    "between_expiries": MATERIAL,
    "expiry_moved": MATERIAL,
    "incomplete_calendar": MATERIAL,
    "no_swap_quote": MATERIAL,
    "assumed_forward": MATERIAL,
    "forward_off_fixing": MATERIAL,
    "forward_off_future": MATERIAL,
    "fixing_from_chain": MATERIAL,
    "quote_set_aside": MATERIAL,
    "model_marks": MATERIAL,
    "free_contract": MATERIAL,
    "free_underlying": MATERIAL,
    "no_rates": MATERIAL,
    "stale_rates": MATERIAL,
    "assumed_carry": MATERIAL,
    "no_open_interest": MATERIAL,
    "no_volume": MATERIAL,
    "volatility_floor": MATERIAL,
    "stale_fx": INFORMATIVE,
    "split": INFORMATIVE,
    "disrupted_day": INFORMATIVE,
    "seasoned_entry": INFORMATIVE,
    "unwound": INFORMATIVE,
    "resized": INFORMATIVE,
    "futures_rolled": INFORMATIVE,
    "roll_paused": INFORMATIVE,
    "expiry": INFORMATIVE,
    "settled": INFORMATIVE,
    "strip_extended": INFORMATIVE,
    "day_late": INFORMATIVE,
    "rebalance_not_due": INFORMATIVE,
    "inside_band": INFORMATIVE,
    "delta_not_due": INFORMATIVE,
    "delta_inside_band": INFORMATIVE,
    "plain_delta": INFORMATIVE,
}
_PLACES = {code: place for place, code in enumerate(CODES)}
# No trade was made, so the day's P&L is another's: it is the first that says why.
_TOLD_BY_FIRST = ("entry_skipped", "entry_delayed")


def is_material(code: str) -> bool:
    """One that is not known, such as a plugin's, may be."""
    return CODES.get(code) != INFORMATIVE


def gravity(code: str) -> int:
    """A key that sorts unknown codes first, and then the gravest."""
    return _PLACES.get(code, -1)


class Occurrence(NamedTuple):
    """One notice, with the whole programme's P&L that day. Old results kept only a message."""

    message: str
    day: date | None = None
    size: float | None = None
    day_pnl: float | None = None


class Group(NamedTuple):
    """One code's notices. `when` says how many there were, and the day of the worst."""

    code: str
    when: str
    message: str

    def __str__(self) -> str:
        return f"Notice {self.code}, {self.when}: {self.message}"


class Notices(NamedTuple):
    """The material ones are shown before any figure, and the others at the end."""

    material: Sequence[Group] = ()
    informative: Sequence[Group] = ()


def keep_worst(kept: dict[str, Occurrence], later: Iterable[tuple[str, Occurrence]]) -> None:
    for code, occurrence in later:
        kept[code] = _worst(code, (kept.get(code, occurrence), occurrence))


def of_run(notices: Iterable[tuple[str, Occurrence]]) -> Notices:
    """From every notice of one run, in order of date."""

    def when(code: str, same: list[Occurrence]) -> str:
        first, worst = same[0].day, _worst(code, same).day
        if len(same) == 1:
            return f"on {first}"
        if first == same[-1].day:
            return f"{len(same):,} times on {first}"
        if code in _TOLD_BY_FIRST:
            return f"{len(same):,} times to {same[-1].day}, first on {first}"
        return f"{len(same):,} times from {first}, worst on {worst}"

    return _grouped(notices, when)


def of_many(worst_of_each: Sequence[Mapping[str, Occurrence]], what: str) -> Notices:
    """From each path's or variant's worst notice of each code. `what` is their plural."""

    def when(code: str, same: list[Occurrence]) -> str:
        day, which = _worst(code, same).day, "first" if code in _TOLD_BY_FIRST else "worst"
        count = f"in {len(same):,} of {len(worst_of_each):,} {what}"
        return f"{count}, {which} on {day}" if day else count

    return _grouped((item for worst in worst_of_each for item in worst.items()), when)


def _grouped(
    notices: Iterable[tuple[str, Occurrence]], when: Callable[[str, list[Occurrence]], str]
) -> Notices:
    by_code: defaultdict[str, list[Occurrence]] = defaultdict(list)
    for code, occurrence in notices:
        by_code[code].append(occurrence)
    groups = [
        Group(code, when(code, by_code[code]), _worst(code, by_code[code]).message)
        for code in sorted(by_code, key=gravity)
    ]
    return Notices(
        [group for group in groups if is_material(group.code)],
        [group for group in groups if not is_material(group.code)],
    )


def _worst(code: str, same: Iterable[Occurrence]) -> Occurrence:
    """The largest; with no size, that on the day of the largest gain or loss; or else the first."""
    if code in _TOLD_BY_FIRST:
        return min(same, key=lambda o: o.day or date.max)
    return max(same, key=lambda o: (o.size is not None, o.size or 0, abs(o.day_pnl or 0)))
