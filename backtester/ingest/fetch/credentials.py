"""`${NAME}` in an address or header comes from the environment, and goes nowhere else."""

import mmap
import os
import re
from typing import IO
from urllib.parse import quote, unquote

from backtester.ingest.fetch.outcomes import FetchError

VARIABLE = re.compile(r"\$\{([A-Za-z_]\w*)\}", re.ASCII)
# A shorter value, such as an account's number, could be part of a price by chance.
_DISTINCTIVE_LENGTH = 8


class Credentials:
    """Remembers the values that it fills in, so that they can be kept out of everything else."""

    def __init__(self) -> None:
        self._spellings: set[str] = set()

    def fill_address(self, template: str) -> str:
        return VARIABLE.sub(lambda found: quote(self._value(found[1]), safe=""), template)

    def fill_header(self, template: str) -> str:
        return VARIABLE.sub(lambda found: self._value(found[1]), template)

    def masked(self, text: str) -> str:
        for secret in sorted(self._spellings, key=len, reverse=True):
            pattern = re.escape(secret)
            if len(secret) < _DISTINCTIVE_LENGTH:
                pattern = f"(?<![A-Za-z0-9]){pattern}(?![A-Za-z0-9])"
            text = re.sub(pattern, "***", text)
        return text

    def appear_in(self, address: str) -> bool:
        spellings = (address, unquote(address), unquote(unquote(address)))
        return any(self.masked(text) != text for text in spellings)

    def blank_out(self, reply: IO[bytes]) -> None:
        """Some services repeat the request, key and all, in their reply."""
        secrets = [s.encode() for s in self._spellings if len(s) >= _DISTINCTIVE_LENGTH]
        if not secrets:
            return
        with mmap.mmap(reply.fileno(), 0) as content:
            for secret in secrets:
                at = 0
                while (at := content.find(secret, at)) >= 0:
                    content[at : at + len(secret)] = b"*" * len(secret)
                    at += len(secret)

    def _value(self, name: str) -> str:
        value = os.environ.get(name, "").strip()
        if not value:
            raise FetchError(f"The environment variable {name} is not set. Export it.")
        if not (value.isascii() and value.isprintable()):
            raise FetchError(f"The environment variable {name} must be one line of plain ASCII.")
        self._spellings |= {value, quote(value, safe=""), value.replace("/", r"\/")}
        return value
