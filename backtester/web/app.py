"""The Flask application: what it answers, to whom, and how it fails."""

import re
from collections.abc import Callable
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

from flask import Flask, Response, request, send_file
from werkzeug.exceptions import BadRequest, HTTPException, NotFound

from backtester.api.browsing import PluginError, browsed
from backtester.errors import BacktesterError, unknown, within_range
from backtester.reports.page import script_files, templates
from backtester.web import day_pages, ledger_page, market_pages, risk_pages, run_pages
from backtester.web.screen import Screen, Visit, plain_screen, run_tabs

PAGES: dict[str, Callable[[Visit], Screen]] = {
    "": run_pages.runs,
    "run": run_pages.overview,
    "trades": partial(run_pages.report_part, "trades"),
    "performance": partial(run_pages.report_part, "performance"),
    "hedge": partial(run_pages.report_part, "hedge"),
    "models": partial(run_pages.report_part, "models"),
    "programme": partial(run_pages.report_part, "programme"),
    "batch": run_pages.batch,
    "day": day_pages.day,
    "trade": day_pages.trade,
    "strip": day_pages.strip,
    "fills": day_pages.fills,
    "risk": risk_pages.risk,
    "stress": risk_pages.stress,
    "ledger": ledger_page.ledger,
    "surface": market_pages.surface,
    "smile": market_pages.smile,
    "data": market_pages.data,
    "files": market_pages.files,
}

_OWN_TEMPLATES = Path(__file__).parent / "templates"
# A site elsewhere can point its own name at this machine, but the browser then sends that name.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost)(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'unsafe-inline'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_TITLES = {
    400: "That cannot be read",
    403: "A plugin is needed",
    404: "Nothing to show",
    405: "This only reads",
    500: "Something went wrong",
    503: "The database cannot be read",
}
_A_YEAR = 365 * 86_400


def create_app(place: str, runs_plugins: bool = False) -> Flask:
    app = Flask(__name__, static_folder=None)
    template = templates(_OWN_TEMPLATES).get_template("browse.html")
    scripts = {path.name: path for path in (*script_files(), _OWN_TEMPLATES / "browse.js")}
    # A browser keeps a script for a year, so its address changes when the file does.
    addresses = [f"/static/{name}?{path.stat().st_mtime_ns}" for name, path in scripts.items()]

    def respond(screen: Screen, visit: Visit | None = None, status: int = 200) -> Response:
        run = visit.found_run if visit else None
        html = template.render(
            screen=screen,
            page=screen.page,
            run=run,
            warnings=visit.warnings(screen.page) if visit else None,
            run_tabs=run_tabs(visit) if visit and run else [],
            visit=visit,
            plots={chart.name: chart.plot for chart in screen.page.charts},
            scripts=addresses if screen.page.charts else [],
        )
        return Response(html, status)

    def refuse(status: int, message: object, visit: Visit | None = None) -> Response:
        screen = plain_screen(_TITLES.get(status, "Refused"), str(message), visit)
        return respond(screen, visit, status)

    def answer(visit: Visit) -> Response:
        try:
            with within_range():
                screen = PAGES[visit.page](visit)
            if suffix := visit.text("download"):
                return _download(screen, suffix, visit)
            return respond(screen, visit)
        except BadRequest as error:
            return refuse(400, error.description, visit)
        except PluginError as error:
            return refuse(403, error, visit)
        except BacktesterError as error:
            return refuse(404, error, visit)

    @app.before_request
    def guard() -> Response | None:
        if not _OWN_HOST.fullmatch(request.headers.get("Host", "")):
            return Response("Open this at 127.0.0.1 or localhost.\n", 400, mimetype="text/plain")
        if request.method not in ("GET", "HEAD"):
            response = refuse(405, "Nothing can be changed from here.")
            response.allow.update(("GET", "HEAD"))
            return response
        return None

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        if request.endpoint != "script":
            response.headers["Cache-Control"] = "no-store"
        return response

    @app.get("/static/<name>")
    def script(name: str) -> Response:
        if name not in scripts:
            raise NotFound
        return send_file(scripts[name], "text/javascript", max_age=_A_YEAR)

    @app.get("/")
    @app.get("/<name>")
    def page(name: str = "") -> Response:
        if name not in PAGES:
            raise NotFound
        try:
            with browsed(place, runs_plugins) as db:
                return answer(Visit(db, name, request.args))
        except BacktesterError as error:
            return refuse(503, error)

    @app.errorhandler(HTTPException)
    def fail(error: HTTPException) -> Response:
        """Flask has by now written any traceback to the terminal."""
        messages = {404: "There is no such page.", 500: "The terminal of `serve` has the details."}
        status = error.code or 500
        return refuse(status, messages.get(status, error.description))

    return app


def _download(screen: Screen, suffix: str, visit: Visit) -> Response:
    if not (screen.save and suffix in screen.file_types):
        known = screen.file_types if screen.save else ()
        raise BadRequest(f"This page has no such download: {unknown('type', suffix, known)}")
    about = visit.text("run") or visit.text("symbol"), visit.text("view") or visit.page
    stem = re.sub(r"[^\w-]+", "-", " ".join(filter(None, about))).strip("-")[-80:]
    with TemporaryDirectory() as folder:
        screen.save(path := Path(folder, f"table.{suffix}"))
        content = BytesIO(path.read_bytes())
    return send_file(content, as_attachment=True, download_name=f"{stem}.{suffix}")
