"""Posts the evening's summary. The address is a secret, so no message shows more than its host."""

import json
import logging
from typing import Any

from backtester import __version__
from backtester.errors import DataError

_TIMEOUT_SECONDS = 15


def require_address(address: str) -> None:
    import httpx

    try:
        url = httpx.URL(address)
    except (httpx.InvalidURL, UnicodeError):
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise DataError("The webhook must be an address that begins with https:// or http://.")


def post(address: str, record: dict[str, Any]) -> str | None:
    """What went wrong, if anything did. A redirect is not followed."""
    import httpx

    for name in ("httpx", "httpcore"):
        logging.getLogger(name).setLevel(logging.WARNING)
    headers = {
        "Content-Type": "application/json",
        "User-Agent": f"variance-backtester/{__version__}",
    }
    body = json.dumps(record, default=str)
    try:
        with httpx.stream(
            "POST", address, content=body, headers=headers, timeout=_TIMEOUT_SECONDS
        ) as reply:
            if reply.is_success:
                return None
            cause = f"answered HTTP {reply.status_code}"
    except httpx.HTTPError as error:
        cause = f"cannot be reached ({type(error).__name__})"
    return f"The webhook at {httpx.URL(address).host} {cause}. The next attempt sends it again."
