"""The text of a small file that a user typed, however their editor saved it."""

import json


def decoded(content: bytes) -> str:
    try:
        return content.decode(json.detect_encoding(content))  # by its byte-order mark, if any
    except UnicodeError:
        return content.decode("cp1252", "replace")
