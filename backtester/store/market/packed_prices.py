"""A slice's strikes and prices in one cell, which reads ten times as fast as its rows.

The rows of `slice_quotes` remain the record, and a slice is packed only if every number comes
back exactly. The cell is a zlib stream, which has a checksum, of 32-bit integers: the number of
decimals, and then each column in turn, as the steps from one strike to the next.
"""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from isal import isal_zlib  # it compresses several times as fast as zlib, in the same format

from backtester.quant.arrays import Array

COLUMNS = "strike", "call_bid", "call_ask", "put_bid", "put_ask"

_DECIMALS = 2, 4
_MISSING, _LARGEST = -1, 2**31 - 2


def packed(slices: Sequence[Array]) -> list[bytes | None]:
    """Each slice has a row for each of `COLUMNS`. Those that cannot be packed give None."""
    cells: list[bytes | None] = [None] * len(slices)
    left = [place for place, columns in enumerate(slices) if columns.size]
    for decimals in _DECIMALS:
        if left:
            for place, cell in zip(left, _packed([slices[p] for p in left], decimals), strict=True):
                cells[place] = cell
            left = [place for place in left if cells[place] is None]
    return cells


def unpacked(cell: bytes) -> Array | None:
    """None if the cell is damaged."""
    try:
        integers = np.frombuffer(zlib.decompress(cell), "<i4")
        units = np.add.accumulate(integers[1:].reshape(len(COLUMNS), -1), 1, np.int32)
    except (zlib.error, ValueError):
        return None
    prices = units / 10.0 ** integers.item(0)
    prices[units == _MISSING] = np.nan
    return prices


def _packed(slices: Sequence[Array], decimals: int) -> Iterator[bytes | None]:
    values = np.concatenate(slices, axis=1)
    ends = np.cumsum([columns.shape[1] for columns in slices])
    firsts = np.append(0, ends[:-1])
    units = np.rint(values.clip(0, _LARGEST / 10.0**decimals) * 10.0**decimals)
    is_missing = np.isnan(values)
    fits = ((units / 10.0**decimals == values) | is_missing).all(axis=0)
    whole = np.where(is_missing, _MISSING, units).astype("<i4")
    steps = np.diff(whole, axis=1, prepend=whole[:, :1])
    steps[:, firsts] = whole[:, firsts]
    head = decimals.to_bytes(4, "little")
    for first, end, is_exact in zip(
        firsts, ends, np.logical_and.reduceat(fits, firsts), strict=True
    ):
        yield isal_zlib.compress(head + steps[:, first:end].tobytes()) if is_exact else None
