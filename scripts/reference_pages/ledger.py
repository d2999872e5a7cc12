"""The pages of views, of causes and drivers, and of notices."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import Table

from backtester.ledger.causes import MEANINGS
from backtester.ledger.drivers import DRIVERS
from backtester.ledger.notices import CODES, INFORMATIVE, MATERIAL
from backtester.reference.meanings import column_meanings, meanings
from backtester.store.database import Database
from backtester.store.ledger.ledger_views import VIEWS
from backtester.store.research import research_tables
from scripts.reference_pages.markdown import from_docs, link, table


@cache
def real_columns() -> dict[str, list[str]]:
    """Of each view in a new database, and each table of simulations and sweeps."""
    research = {each.name for each in vars(research_tables).values() if isinstance(each, Table)}
    with TemporaryDirectory() as folder:
        Database.open(path := Path(folder, "empty.db")).close()
        with closing(sqlite3.connect(path)) as db:
            return {
                name: [x for (x,) in db.execute("SELECT name FROM pragma_table_info(?)", [name])]
                for name, kind in db.execute("SELECT name, type FROM sqlite_master").fetchall()
                if kind == "view" or name in research
            }


def views_page() -> Iterator[str]:
    views = meanings("views")["views"]
    yield "# Views"
    yield (
        "Results are kept as SQL views, which `backtester sql` and any SQL client can read. Money "
        "is from the programme's side: a gain is positive, and a cost negative. Volatilities are "
        "in points, so 20 is 20%."
    )
    readers = {
        "`backtester ledger VIEW RUN`, or SQL": [name for name in views if name in VIEWS],
        "SQL": [name for name in views if name not in VIEWS],
    }
    rows = [(how, ", ".join(link(f"`{x}`") for x in names)) for how, names in readers.items()]
    yield table(["Read with", "Views"], rows)
    for name, view in views.items():
        described = column_meanings(name)
        yield f"## `{name}`"
        yield from_docs(view["about"])
        rows = [(f"`{column}`", from_docs(described[column])) for column in real_columns()[name]]
        yield table(["Column", "Meaning"], rows)


def causes_page() -> Iterator[str]:
    def listing(kind: str, brief: dict[str, str]) -> str:
        full = meanings("causes")[f"{kind.lower()}s"]
        rows = [(f"`{name}`", text, from_docs(full[name])) for name, text in brief.items()]
        return table([kind, "In brief", "In full"], rows)

    yield "# Causes and drivers"
    yield (
        "Each day's P&L is explained in two ways. Causes say how well a trade was hedged. Drivers "
        "say what moved the trade itself, so look there first if it is unhedged. "
        "[The ledger](../explanation/ledger.md#causes) has the formulas."
    )
    yield "## Causes"
    yield (
        "They sum to a trade's whole P&L, with its hedge and costs. Read them with "
        "`backtester ledger attribution RUN --by cause`."
    )
    yield listing("Cause", MEANINGS)
    yield "## Drivers"
    yield (
        "They sum to the P&L of the contract or the listed options, before any hedge, cost or "
        "interest on cash. Read them with `backtester ledger drivers RUN --by driver`."
    )
    yield listing("Driver", DRIVERS)


_NOTICES = """\
# Notices

A run writes a notice whenever it assumes, skips or lacks something. The
[evening batch](daily.md) calls the day's notices alerts, and adds some of its own, marked
*evening* below. `backtester ledger notices RUN` lists every one, with its date, trade and size.

Commands and reports put the notices that could change the result **before any figure**, in the
order of this page, and the rest at the end. A code that is not on this page, such as a plugin's,
comes first of all. Except in the evening summary, commands print notices to standard error, so CSV
and JSON hold only the table.

Notices of one code are shown as one line, with the message of the worst. That is the one with the
largest `size`, for a code that has one; or else the one on the day of the run's largest gain or
loss; or else the first. `entry_skipped` and `entry_delayed` always show their first. A sweep or a
simulation shows the worst of any variant or path."""


def notices_page() -> Iterator[str]:
    def rows(kind: str, *columns: str) -> Iterator[list[str]]:
        for code in (code for code in CODES if CODES[code] == kind):
            entry = meanings("notices")[code]
            name = f"`{code}`" + (" (*evening*)" if entry.get("evening") else "")
            yield [name, *(from_docs(entry[column]) for column in columns)]

    yield _NOTICES
    yield f"## {MATERIAL.capitalize()}"
    yield table(["Code", "What it means", "What to do"], rows(MATERIAL, "says", "do"))
    yield f"## {INFORMATIVE.capitalize()}"
    yield "These need no action."
    yield table(["Code", "What it means"], rows(INFORMATIVE, "says"))
