"""The pages as a reader without a browser sees them."""

from html.parser import HTMLParser
from urllib.parse import parse_qsl, urlsplit

from backtester.web.app import create_app
from tests.markets import session
from tests.reports.stored import programme, trade
from tests.reports.test_books import store_two_currencies

ODD_RUN = "../a/b.c?d=1&e#f 100% <script>alert(1)</script> \"é' 日本"
ODD_TRADE = "..%2F+ <img src=x onerror=alert(2)> \\'ü\"/."


def fill(db, folder):
    """A book in two currencies, a run with awkward names, and one that never trades."""
    store_two_currencies(db, folder)
    db.run(programme(ODD_RUN, trade(ODD_TRADE, 0, 10)))
    db.run(
        programme("idle", trade("never", 0, 10), entry={"series": "EU", "min_series": 900}),
        last=session(2),
    )


class Read(HTMLParser):
    """`tables` are by name, each a list of rows by heading. A number is its exact value."""

    def __init__(self, response):
        super().__init__()
        self.status, self.html = response.status_code, response.text
        self.text, self.links, self.tables, self.figures, self.tags = "", [], {}, {}, []
        self._cell = self._link = self._skipped = None
        self.feed(self.html)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.append((tag, attributes))
        self._skipped = tag in ("style", "script")
        if tag == "a":
            self.links.append(link := ["", attributes["href"]])
            self._link = link
        elif tag == "table":
            self._rows = self.tables[attributes["id"].removeprefix("table-")] = []
            self._headings = None
        elif tag == "tr":
            self._row = []
        elif tag in ("td", "th"):
            self._cell, self._value = "", attributes.get("data-value")
        elif "data-figure" in attributes and "data-value" in attributes:
            self.figures[attributes["data-figure"]] = float(attributes["data-value"])

    def handle_data(self, text):
        self.text += "" if self._skipped else text
        if self._cell is not None:
            self._cell += text
        if self._link:
            self._link[0] += text

    def handle_endtag(self, tag):
        self._skipped = False
        if tag == "a":
            self._link = None
        elif tag in ("td", "th"):
            self._row.append(float(self._value) if self._value else self._cell)
            self._cell = None
        elif tag == "tr" and self._headings is None:
            self._headings = self._row
        elif tag == "tr":
            self._rows.append(dict(zip(self._headings, self._row, strict=True)))

    def link(self, text):
        return next((address for shown, address in self.links if shown == text), None)


class Site:
    def __init__(self, place, runs_plugins=False):
        self.client = create_app(str(place), runs_plugins).test_client()

    def get(self, address, status=200, **query):
        page = Read(self.client.get(address, query_string=query or None))
        assert page.status == status, page.text
        assert "Traceback" not in page.html
        return page

    def crawl(self, run):
        """One page of each kind that the run's links lead to, but for downloads."""
        pages, waiting = {}, [self.get("/").link(run)]
        while waiting:
            parts = urlsplit(address := waiting.pop(0))
            query = dict(parse_qsl(parts.query))
            kind = parts.path, query.get("view"), "var" in query
            if query.get("run") == run and "download" not in query and kind not in pages:
                pages[kind] = page = Read(self.client.get(address))
                waiting += [address for _, address in page.links]
        return pages
