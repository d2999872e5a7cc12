"""The text of a user's TOML file, however their editor saved it."""

import json
from pathlib import Path

from backtester.errors import DataError
from backtester.ingest import limits


def settings_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.SETTINGS_BYTES + 1)
        size = max(len(content), path.stat().st_size)
        limits.check_size(size, limits.SETTINGS_BYTES, "a TOML file")
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    try:
        return content.decode(json.detect_encoding(content))  # by its byte-order mark, if any
    except UnicodeError:
        return content.decode("cp1252", "replace")
