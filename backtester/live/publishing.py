"""The evening's files. Each appears whole, and a ticket that has been issued is not rewritten."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from backtester.engine.execution.issued import NO_TICKET
from backtester.errors import BacktesterError
from backtester.live.against_backtest import against_backtest
from backtester.live.answered import fills_on, open_and_filled
from backtester.live.catching_up import orders_beyond_ticket
from backtester.live.fill_doubts import early_fill_alerts
from backtester.live.folder_owner import claim, is_own, unwritable
from backtester.live.issuing import Issuing
from backtester.live.run_markets import markets_of
from backtester.live.summary import Alert, Summary, summarise, with_risk
from backtester.live.ticket import TicketLine, booked_prices, ticket_text, with_quotes
from backtester.runs.sources import require_listed_chains
from backtester.saving import atomic_write
from backtester.store.database import Database
from backtester.store.ledger.batch_log import published_booking
from backtester.store.ledger.batch_tickets import note_published
from backtester.store.ledger.booked_day import Booking, booking_day, last_bookings, paper_booking
from backtester.store.ledger.run_ledger import StoredRun
from backtester.strategies.programme import Programme

MOST_SESSIONS = 20
"""Of a longer batch booked at once, only the last get files."""

TICKET, CATCH_UP = "ticket.csv", "catch-up.csv"
_SOON_OUT_OF_DATE = ("expiry", "strip_edge", "stale_rates")


def default_folder(db: Database) -> Path:
    return (db.location.path.parent if db.location.path else Path("data")) / "evenings"


def run_folder(out: Path, name: str) -> Path:
    """A run's name may hold anything, so what a path cannot hold gives way to a digest."""
    plain = re.sub(r"[^\w .+=-]|^[ .]|[ .]$", "_", name)[:60]
    digest = blake2b(name.encode(), digest_size=4).hexdigest()
    return out / (plain if plain == name else f"{plain}-{digest}")


class Published(NamedTuple):
    """The last booked session. `is_fresh` is false if it had been published already."""

    summary: Summary
    ticket: Path
    is_fresh: bool


def publish(
    db: Database,
    run: StoredRun,
    programme: Programme,
    out: Path,
    issuing: Issuing,
    alerts: Sequence[Alert],
) -> Published:
    """Write what has not been published, with these alerts before the session's own.

    The files come before the note that they were written, so a kill only has them written again.
    """
    require_listed_chains(json.loads(run.programme), "have a ticket")
    published = published_booking(db, run)
    told = Booking(published, booking_day(db, run, published)) if published else None
    *earlier, last = last_bookings(db, run, MOST_SESSIONS)
    files = _Files(db, run, folder := run_folder(out, run.name))
    alerts = [*claim(db, run, folder), *alerts]
    passed: list[Alert] = []
    for booking in earlier:
        if told is None or booking.day > told.day:
            files.write_ticket(booking)
            files.write_summary(booking, summary := files.summary(booking, issuing))
            passed += [
                Alert(code, f"On {booking.day}: {message}")
                for code, message in summary.alerts
                if (told or issuing.told_through) and code not in _SOON_OUT_OF_DATE
            ]

    # The ticket comes last: once it is there, the desk is taken to have been told.
    is_new, ticket = told is None or last.day > told.day, files.path(last, TICKET)
    is_traded = not is_new and _has_answered(db, run, last)
    summary = summarise(db, files.markets, run, last) if is_traded else files.summary(last, issuing)
    if told != last:
        orders = orders_beyond_ticket(db, run, programme, told, last, bool(issuing.told_through))
        if orders is not None and is_new:
            files.write_orders(last, CATCH_UP, orders)
        elif orders is not None:
            prices = booked_prices(db, run, last.number)
            orders = [order._replace(price=prices.get(order.line)) for order in orders]
            files.write_orders(last, f"restated-{last.number}.csv", orders)
        elif summary.orders and any(code == NO_TICKET for code, _ in passed):
            files.write_ticket(last, CATCH_UP)  # for whoever looks for it after an outage
    if is_new or not ticket.exists():
        files.write_ticket(last)
    try:
        summary = replace(summary, against_backtest=against_backtest(db, run, programme))
    except BacktesterError as error:  # the evening must be published all the same
        passed.append(Alert("no_backtest", f"The run cannot be set against its backtest. {error}"))
    alerts = [*alerts, *files.further_orders(last, is_traded), *passed, *summary.alerts]
    summary = with_risk(replace(summary, alerts=alerts), db, programme.limits)
    if told != last or not files.path(last, "summary.txt").exists():
        files.write_summary(last, summary)
        note_published(db, run, last.number, issuing.tickets(run, last))
    return Published(summary, ticket, told != last)


def _has_answered(db: Database, run: StoredRun, booking: Booking) -> bool:
    """Whether the desk has reported fills for a day since it was first booked."""
    return bool(fills_on(db, run, booking.day) and paper_booking(db, run, booking.day))


def is_cut_short(db: Database, run: StoredRun, out: Path) -> bool:
    """Whether the last booking's ticket is out, and the batch died before it could note that."""
    [last], published = last_bookings(db, run, 1), published_booking(db, run)
    if published and booking_day(db, run, published) >= last.day:
        return False
    files = _Files(db, run, folder := run_folder(out, run.name))
    with suppress(OSError):
        is_out = files.path(last, TICKET).read_bytes() == _encoded(files.ticket(last))
        return is_out and is_own(db, run, folder)
    return False


class _Files:
    def __init__(self, db: Database, run: StoredRun, folder: Path) -> None:
        self._db, self._run, self._folder = db, run, folder
        self.markets = markets_of(db, run)
        self._underlyings = [market.underlying for market in self.markets.values()]

    def path(self, booking: Booking, name: str) -> Path:
        return self._folder / str(booking.day) / name

    def ticket(self, booking: Booking) -> str:
        orders = open_and_filled(self._db, self._run, booking)[0]
        return ticket_text(orders, booking.day, *self._underlyings)

    def summary(self, booking: Booking, issuing: Issuing) -> Summary:
        """Of a day whose fills, if it has any, came before its ticket."""
        db, run = self._db, self._run
        summary = summarise(db, self.markets, run, booking)
        alerts = [*early_fill_alerts(db, run, booking.day, issuing.untold), *summary.alerts]
        return replace(summary, alerts=alerts, orders=len(open_and_filled(db, run, booking)[0]))

    def write_ticket(self, booking: Booking, name: str = TICKET) -> None:
        _write(self.path(booking, name), self.ticket(booking))

    def write_orders(self, booking: Booking, name: str, orders: list[TicketLine]) -> None:
        home, day = self.markets[self._run.underlying], booking.day
        quoted = [with_quotes(o, self.markets.get(o.underlying, home), day) for o in orders]
        _write(self.path(booking, name), ticket_text(quoted, day, *self._underlyings))

    def write_summary(self, booking: Booking, summary: Summary) -> None:
        record = json.dumps(summary.as_record(), indent=1, default=str, ensure_ascii=False)
        _write(self.path(booking, "summary.json"), f"{record}\n")
        _write(self.path(booking, "summary.txt"), f"{summary}\n")

    def further_orders(self, booking: Booking, is_traded: bool) -> list[Alert]:
        catch_up = self.path(booking, CATCH_UP)
        restated = self.path(booking, f"restated-{booking.number}.csv")
        alerts = {
            catch_up: Alert(
                "catch_up",
                "The desk has catching up to do since it was last told. "
                f"Trade {catch_up} in place of the tickets since then, this one included.",
            ),
            restated: Alert(
                "restated",
                "A restatement has changed the holdings. "
                f"Trade {restated} on top of the orders already issued.",
            ),
        }
        if is_traded:
            del alerts[catch_up]
        return [alert for path, alert in alerts.items() if path.exists()]


def _encoded(text: str) -> bytes:
    return text.encode(errors="replace")


def _write(path: Path, text: str) -> None:
    try:
        # What a kill leaves must not look like a ticket. The batch's lock makes one name enough.
        with atomic_write(path, f".{path.name}.part") as draft:
            draft.write_bytes(_encoded(text))
    except OSError as error:
        raise unwritable(path, error) from None
