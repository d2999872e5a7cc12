"""The commands, grouped by job as `--help` shows them, each with an example.

A command is the function `command` in the module of its name. The examples that name `demo`,
`SIMDEMO` or `data/demo-programme.toml` run as they stand after `backtester demo`.
"""

JOBS = {
    "Get started": {
        "demo": "",
        "new": "variance-seller --underlying SPX --out seller.toml",
        "schema": "--out programme.schema.json",
    },
    "Load market data": {
        "ingest": "chains/ closes.csv --symbol SPX",
        "fetch": "--date 2026-01-30",
        "data": "SIMDEMO",
        "confirm": "SPX 2020-03-16",
        "discard": "SPX 2019-03-29 --chain",
        "shape": "--symbol NIFTY --index INDIAVIX --out nifty.toml",
    },
    "Backtest and research": {
        "run": "data/demo-programme.toml --to 2023-03-31",
        "sweep": "data/demo-programme.toml --set hedge.ratio=0,0.5,1",
        "simulate": "data/demo-programme.toml --model heston --paths 20",
        "frontier": "data/demo-programme.toml --max-legs 5,20",
    },
    "Read the results": {
        "report": "demo --out demo.html",
        "compare": "demo demo-programme --out both.html",
        "serve": "--port 8050",
        "ledger": "attribution demo --by month,cause",
        "sql": '"SELECT date, total FROM pnl ORDER BY total LIMIT 5"',
        "check": "demo",
    },
    "Price and measure risk": {
        "price": "variance_swap --symbol SIMDEMO --expiry 2023-07-21",
        "index": "--symbol SIMDEMO --from 2023-04-03 --to 2023-04-14",
        "risk": "demo --date 2023-04-10",
        "stress": "demo --date 2023-04-10 --gap -20,-10 --vol 0,15",
    },
    "Run a book every evening": {
        "daily": "live.toml --inbox inbox/",
        "schedule": "live.toml --inbox inbox/",
        "fills": "import live fills.csv --dry-run",
        "reconcile": "live positions.csv",
        "restate": "demo --dry-run",
    },
    "Look after the database": {
        "backup": "backups/today.db",
        "copy": "--to postgresql://localhost/backtests",
        "delete": "demo-programme",
        "trust": "my_strategy.py",
    },
}


def example(command: str, arguments: str) -> str:
    return f"backtester {command} {arguments}".rstrip()
