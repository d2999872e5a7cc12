"""A data vendor on loopback, and simulated replies in the public services' shapes.

Import the `vendor` fixture, then: `vendor.serve("/path", Reply(status=429), b"the body")`.
"""

import json
import math
import os
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from backtester.quant import black

CBOE_CHAIN = "/api/global/delayed_quotes/options/_SPX.json"
CBOE_HISTORY = "/api/global/us_indices/daily_prices/{}_History.csv"
DERIBIT_BOOK = "/public/get_book_summary_by_currency"
DERIBIT_DELIVERY = "/public/get_delivery_prices"
FRED = "/graph/fredgraph.csv"
TREASURY = "/resource-center/data-chart-center/interest-rates/daily-treasury-rates.csv/{}/all"


@dataclass(frozen=True)
class Reply:
    """`cut_at` drops the connection after that many bytes; `stalls` never answers."""

    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)
    cut_at: int | None = None
    states_length: bool = True
    stalls: bool = False


WEB_PAGE = Reply(b"\n<!DOCTYPE html><html><body>Down for maintenance</body></html>")


def redirect(location):
    return Reply(status=307, headers={"Location": location})


@dataclass(frozen=True)
class Request:
    target: str  # the path and query
    headers: dict  # names in lower case


class MockVendor:
    def __init__(self):
        self.requests = []
        self._replies = {}
        self._stopping = threading.Event()
        vendor = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                vendor._answer(self)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._server.shutdown()
        self._server.server_close()

    def serve(self, path, *replies):
        """Answer with each reply or body in turn, and then with the last. Other paths get 404."""
        self._replies[path] = [r if isinstance(r, Reply) else Reply(r) for r in replies]

    def _answer(self, handler):
        headers = {name.lower(): value for name, value in handler.headers.items()}
        self.requests.append(Request(handler.path, headers))
        queue = self._replies.get(handler.path.partition("?")[0], [Reply(WEB_PAGE.body, 404)])
        reply = queue.pop(0) if len(queue) > 1 else queue[0]
        if reply.stalls:
            self._stopping.wait()
            return
        handler.send_response(reply.status)
        length = {"Content-Length": len(reply.body)} if reply.states_length else {}
        for name, value in (length | reply.headers).items():
            handler.send_header(name, value)
        handler.end_headers()
        handler.wfile.write(reply.body[: reply.cut_at])


@pytest.fixture
def vendor(monkeypatch):
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name == "BACKTESTER_SOURCES":
            monkeypatch.delenv(name)
    with MockVendor() as server:
        yield server


def _options(spot, step, days, vol):
    """Strike, C or P, and Black's price, on a flat smile."""
    for strike in range(round(spot / step - 15) * step, round(spot / step + 16) * step, step):
        for kind in "CP":
            yield strike, kind, float(black.price(spot, strike, vol**2 * days / 365, kind == "C"))


def cboe_chain(session, expiry, spot=2500.0, built=None):
    """As built at 16:45 New York time in winter, unless `built` gives another time in UTC."""
    options = [
        {
            "option": f"SPXW{expiry:%y%m%d}{kind}{strike * 1000:08}",
            "bid": round(max(price - 0.1, 0), 2),
            "ask": round(price + 0.1, 2),
            "bid_size": 10.0,
            "ask_size": 10.0,
            "iv": 0.2,
            "open_interest": 100.0,
            "volume": 10.0,
            "last_trade_price": round(price, 2),
            "last_trade_time": f"{session}T12:00:00",
        }
        for strike, kind, price in _options(spot, 25, (expiry - session).days, 0.2)
    ]
    index = {"symbol": "^SPX", "security_type": "index", "current_price": spot, "close": spot}
    data = {"options": options, **index, "last_trade_time": f"{session}T16:15:04"}
    stamp = built or f"{session} 21:45:00"
    return json.dumps({"timestamp": stamp, "data": data, "symbol": "_SPX"}).encode()


def deribit_book(taken, expiry, spot=90_000.0):
    """`taken` is an ISO time in UTC."""
    moment = datetime.fromisoformat(taken).replace(tzinfo=UTC)
    series = f"BTC-{expiry.day}{expiry:%b%y}".upper()
    return _deribit(
        [
            {
                "instrument_name": f"{series}-{strike}-{kind}",
                "bid_price": math.floor(price / spot * 1e4) / 1e4 or None,
                "ask_price": math.ceil(price / spot * 1e4 + 1) / 1e4,
                "mark_price": price / spot,
                "open_interest": 10.0,
                "volume": 1.0,
                "underlying_price": spot,
                "estimated_delivery_price": spot,
                "creation_timestamp": round(moment.timestamp() * 1000),
                "base_currency": "BTC",
                "quote_currency": "BTC",
            }
            for strike, kind, price in _options(spot, 2000, (expiry - moment.date()).days, 0.5)
        ]
    )


def deribit_delivery(newest, prices, total=None):
    data = [
        {"date": str(newest - timedelta(back)), "delivery_price": price}
        for back, price in enumerate(prices)
    ]
    return _deribit({"data": data, "records_total": total or len(data)})


def _deribit(result):
    return json.dumps({"jsonrpc": "2.0", "result": result, "testnet": False}).encode()
