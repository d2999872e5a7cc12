from backtester.cli.options import DEFAULT_DATABASE, DatabaseOption, Format, FormatOption
from backtester.cli.output import warn


def command(db: DatabaseOption = DEFAULT_DATABASE, style: FormatOption = Format.table) -> None:
    """Simulate a market with a crash, and backtest a hedged variance swap on it."""
    import math
    import shlex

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
    run, programme = backtest.booked.run.name, shlex.quote(str(PROGRAMME))
    say("\nNext:")
    for arguments in (
        f"ledger attribution {run}",
        f"report {run}",
        "check",
        f"sweep {programme} --set hedge.ratio=0,0.5,1",
        f"simulate {programme} --model heston-jumps --paths 20",
    ):
        say(f"  backtester {arguments}{where}")
