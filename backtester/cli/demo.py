import shlex
from pathlib import Path

from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption
from backtester.cli.output import warn
from backtester.errors import BacktesterError
from backtester.saving import replacing

_EDITABLE = "demo-programme.toml"


def command(db: DatabaseOption = DEFAULT_DATABASE, style: FormatOption = Format.table) -> None:
    """Simulate a market with a crash, and backtest a hedged variance swap on it."""
    import math

    from backtester.cli.run_summary import print_backtest
    from backtester.research.demo import CRASH, PROGRAMME, demo_market, run_demo
    from backtester.store.database import Database

    say = print if style is Format.table else warn
    with Database.open(db) as database:
        market = demo_market()
        say(
            "SIMULATED MARKET: none of these prices is real. It has stochastic volatility,\n"
            f"a skew, spreads and ticks, and falls {-math.expm1(CRASH.log_return):.1%} on "
            f"{market.days[CRASH.session]}.\n"
        )
        backtest = run_demo(database, market)
        print_backtest(database, backtest, style)
        # As printed, a database's URL has no password.
        where = "" if db == DEFAULT_DATABASE else f" --db {shlex.quote(str(database.location))}"
        folder = database.location.path.parent if database.location.path else Path.cwd()
    run = backtest.booked.run.name
    hints = [f"ledger attribution {run}", f"report {run}", "check"]
    try:
        programme = _editable_copy(PROGRAMME, folder)
    except BacktesterError as error:
        warn(f"Warning: there is no programme to edit. {error}")
    else:
        say(f"\nThe programme is yours to edit, in {programme}.")
        quoted = shlex.quote(str(programme))
        hints += [
            f"run {quoted} --replace",
            f"sweep {quoted} --set hedge.ratio=0,0.5,1",
            f"simulate {quoted} --model heston-jumps --paths 20",
        ]
    say("\nNext:")
    for arguments in hints:
        say(f"  backtester {arguments}{where}")


def _editable_copy(programme: Path, folder: Path) -> Path:
    """Earlier edits are kept. It has no name, so its runs take the file's and spare the demo's."""
    copy = folder / _EDITABLE
    if not copy.exists():
        lines = programme.read_text("utf-8").splitlines(keepends=True)
        with replacing(copy) as draft:
            draft.write_text("".join(x for x in lines if not x.startswith("name =")), "utf-8")
    return copy.relative_to(Path.cwd()) if copy.is_relative_to(Path.cwd()) else copy
