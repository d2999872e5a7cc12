"""Serving the pages, to this machine alone."""

import errno
import logging
from contextlib import suppress

from waitress import create_server

from backtester.api import Say
from backtester.api.browsing import browsed, load_calendars
from backtester.errors import BacktesterError
from backtester.web.app import create_app

_LOOPBACK = "127.0.0.1"


def serve(place: str, port: int, runs_plugins: bool, say: Say) -> None:
    """Until Ctrl-C."""
    with browsed(place) as db:
        load_calendars(db)
        shown = str(db.location)
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns of any page that waits
    try:
        server = create_server(create_app(place, runs_plugins), host=_LOOPBACK, port=port)
    except OSError as error:
        why = "another program is using it" if error.errno == errno.EADDRINUSE else error.strerror
        raise BacktesterError(
            f"Port {port} cannot be used: {why}. Choose another with --port, or any with --port 0."
        ) from None
    with suppress(KeyboardInterrupt):
        say(f"Serving {shown} at http://{_LOOPBACK}:{server.effective_port}/ (Ctrl-C stops it).")
        server.run()
    server.close()
