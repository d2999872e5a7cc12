"""Where a database is, and how to speak of it and its failures without showing a password."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from backtester.errors import StoreError

_EXPECTED = "Give a file's path, or a URL such as postgresql://user@host:5432/name."
_LOOKS_LIKE_URL = re.compile(r"[\w+]+://|(postgres|sqlite)[\w+]*:|.*\bpassword\s*=", re.IGNORECASE)
_LOCKED = "is locked by another writer. Wait for it to finish and try again."
_FULL = "cannot grow: the disk is full. Free some space and try again; what was saved is intact."
_READ_ONLY = "is read-only. Get write permission on it and its folder, or work on a copy."
_DAMAGED = "is damaged. Restore it from a backup."
# By SQLite's primary result code, or PostgreSQL's SQLSTATE.
_CAUSES = {
    "SQLITE_BUSY": _LOCKED,
    "SQLITE_LOCKED": _LOCKED,
    "55P03": _LOCKED,
    "SQLITE_FULL": _FULL,
    "53100": _FULL,
    "SQLITE_READONLY": _READ_ONLY,
    "25006": _READ_ONLY,
    "SQLITE_CORRUPT": _DAMAGED,
    "SQLITE_NOTADB": "is not a SQLite file. Check the path given to --db.",
    "SQLITE_CANTOPEN": "cannot be opened. Check the permissions of the file and its folder.",
    "SQLITE_IOERR": "met a disk error. Check that the disk is not full; what was saved is intact.",
}


@dataclass(frozen=True)
class Location:
    """A SQLite file (`path`) or a PostgreSQL database (`path` is None)."""

    url: URL = field(repr=False)
    path: Path | None = None

    @classmethod
    def parse(cls, path_or_url: str | Path) -> "Location":
        text = str(path_or_url)
        if isinstance(path_or_url, Path) or not _LOOKS_LIKE_URL.match(text):
            return cls._file(text)
        try:
            url = make_url(text)
        except (ArgumentError, ValueError):
            raise StoreError(f"The database URL cannot be read. {_EXPECTED}") from None
        backend = url.get_backend_name().lower()
        if backend == "sqlite":
            return cls._file(url.database or "")
        if backend not in ("postgres", "postgresql"):
            raise StoreError(f"{backend!r} databases are not supported. {_EXPECTED}")
        if text.partition("?")[0].count("@") > 1 or "@" in (url.host or ""):
            raise StoreError(
                "The database URL has more than one @. In a password, write it as %40."
            )
        return cls(url.set(drivername="postgresql+psycopg"))

    @classmethod
    def _file(cls, text: str) -> "Location":
        if text.strip() in ("", ":memory:"):
            raise StoreError(f"The database needs a place to live. {_EXPECTED}")
        path = Path(text).expanduser().absolute()
        return cls(URL.create("sqlite", database=str(path)), path)

    def __str__(self) -> str:
        if self.path:
            return str(self.path)
        return self.url.set(drivername="postgresql", query={}).render_as_string(hide_password=True)

    def failure(self, error: BaseException) -> StoreError:
        """The driver's error in the user's terms."""
        error = getattr(error, "orig", None) or error
        code = getattr(error, "sqlite_errorname", None) or getattr(error, "sqlstate", None) or ""
        cause = _CAUSES.get("_".join(code.split("_")[:2]))
        if cause:
            return StoreError(f"The database {self} {cause}")
        detail = " ".join(str(error).split())
        for password in (self.url.password, self.url.query.get("password")):
            if isinstance(password, str) and password:
                detail = re.sub(rf"(?<!\w){re.escape(password)}(?!\w)", "***", detail)
        return StoreError(f"The database {self} cannot be used: {detail}")
