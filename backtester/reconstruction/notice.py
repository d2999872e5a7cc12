"""What must be said wherever a figure rests on reconstructed chains."""

from backtester.market.source import MarketSource, chain_span
from backtester.market.underlyings import Underlying

CODE = "reconstructed_chains"


def reconstruction_notice(source: MarketSource) -> str | None:
    """None for listed chains. docs/explanation/results.md has each grade's errors."""
    underlying = source.underlying
    if not underlying.reconstructed_from:
        return None
    return (
        f"The {underlying.symbol} chains are reconstructed from its closes and "
        f"{underlying.reconstructed_from}, which are both stored from {chain_span(source)[0]}. "
        f"{_optional_series(underlying)}None of these options was really quoted, and all settle on "
        "the close. Exact: realised variance, payoffs at a given strike, and the sum of the causes "
        "jump and sampling for a given variance notional. Which of the two a day falls under "
        "depends on the made-up smile. Close: variance swap strikes, and prices near the money, at "
        "about a month. Indicative: spreads and costs; hedge errors, and so a hedged position's "
        "volatility, worst day, drawdown and Sharpe ratio; far strikes, other tenors, volatility "
        "swaps, and options on variance."
    )


def _optional_series(underlying: Underlying) -> str:
    spans = underlying.optional_series
    used = [f"{name} ({span[0]} to {span[1]})" for name, span in spans.items() if span]
    missing = [name for name, span in spans.items() if not span]
    return "".join(
        f"Optional series {which}: {', '.join(names)}. "
        for which, names in (("used", used), ("missing", missing))
        if names
    )
