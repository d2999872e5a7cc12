"""Why money was made or lost. docs/explanation/ledger.md gives each cause's formula."""

CUBIC_CAUSES = "jump", "sampling"
"""One formula of the closes gives both. The day's implied move decides which is booked."""

CAUSES = {
    "jump": "What even a perfect strip misses when the price gaps",
    "sampling": "The price of observing once a day",
    "basis": "Carry, dividends, and options quoted at another time than the fixing",
    "strike_range": "The wings not owned",
    "strike_spacing": "The gaps between strikes",
    "quotes": "Quotes that disagree with the smile",
    "sizing": "Whole lots, no-trade bands and late trades",
    "expiry_mismatch": "Hedging with options that expire on another day",
    "model": "The contract moving unlike its hedge ratios said",
    "unhedged": "The position taken on purpose",
    "edge": "Trading the contract away from its fair value",
    "slippage": "The desk's fills against the paper ones",
    "costs": "Spreads and commission",
    "interest": "Interest on cash, and discounting",
    "unexplained": "What no formula accounts for; it should be rounding alone",
}

CURRENCY_EFFECT = "currency"
"""No trade's cause, but the rest of a book's P&L once its trades' causes are converted."""

MEANINGS = CAUSES | {CURRENCY_EFFECT: "What moves in exchange rates made of earlier P&L"}
