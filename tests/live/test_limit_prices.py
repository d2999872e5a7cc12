from datetime import date

import pytest

from backtester.instruments.instrument import parse_instrument
from backtester.live.ticket import TicketLine, ticket_text
from backtester.market.markets import Markets


@pytest.mark.parametrize(
    ("name", "lots", "bid", "ask", "price", "limit"),
    [
        ("ES future 2023-03-17", -1, None, None, 4007.76887, "4007.75"),
        ("ES future 2023-03-17", 1, None, None, 4007.76887, "4008"),
        ("ES future 2023-03-17", 1, None, None, 4007.7500000001, "4007.75"),
        ("ES future 2023-03-17", 1, None, None, None, ""),
        ("VIX future 2023-03-22", 1, None, None, 20.31, "20.35"),
        ("SPY", -100, None, None, 400.776, "400.77"),
        ("SPX forward 2023-03-17", 1, None, None, 4007.76887, ""),
        ("SPX 2023-03-17 2500 put", 1, 0.05, 0.2, 0.1625, "0.2"),
        ("SPX 2023-03-17 2500 put", -1, 0.05, 0.2, 0.0875, "0.05"),
        ("SPX 2023-03-17 2500 put", -1, 0.0, 0.2, 0.05, ""),
    ],
)
def test_a_limit_is_on_the_exchanges_grid(name, lots, bid, ask, price, limit):
    order = TicketLine(parse_instrument(name, "SPX", "USD"), lots, bid, ask, price)
    text = ticket_text([order], date(2023, 2, 23), Markets().underlying("SPX"))
    assert [line.split(",")[-1] for line in text.splitlines()] == ["limit", limit]
