"""A long row of floats as text, bit for bit, in under half the space for those of a state.

A strip is full of zeros, and of strikes and whole lots whose last four bytes are zero. So each
float is cut into two words, and only the words that are not zero are kept. `zlib` would save
about as much, in ten times as long.
"""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from typing import TypedDict

import numpy as np

from backtester.quant.arrays import Array

NUMBER = np.dtype("<f8")
_WORD = np.dtype("<u4")


class Packed(TypedDict):
    """`kept` has a bit for each of the `count` words."""

    count: int
    kept: str
    words: str


def pack(numbers: Array) -> Packed:
    words = numbers.view(_WORD)
    is_kept = words != 0
    return Packed(
        count=len(words),
        kept=urlsafe_b64encode(np.packbits(is_kept).data).decode(),
        words=urlsafe_b64encode(words.compress(is_kept).data).decode(),
    )


def unpack(packed: Packed) -> Array:
    bits = np.frombuffer(urlsafe_b64decode(packed["kept"]), np.uint8)
    words = np.zeros(packed["count"], _WORD)
    is_kept = np.unpackbits(bits, count=packed["count"]).astype(bool)
    words[is_kept] = np.frombuffer(urlsafe_b64decode(packed["words"]), _WORD)
    return words.view(NUMBER)
