"""Smiles kept from one run for the next. Emptying the table loses nothing but time."""

from functools import cached_property
from hashlib import blake2b

import numpy as np
from sqlalchemy import Column, LargeBinary, Table, Text, text

from backtester.quant.arrays import Array
from backtester.quant.smile import Smile
from backtester.quant.smile_fit import FIT_VERSION, fit_smile
from backtester.store.database import Database
from backtester.store.schema import metadata

fitted_smiles = Table(
    "fitted_smiles",
    metadata,
    Column("digest", Text, primary_key=True),
    Column("components", LargeBinary, nullable=False),  # weights, means, variances, as float64
)

_INSERT = text("INSERT INTO fitted_smiles VALUES (:digest, :components) ON CONFLICT DO NOTHING")


class FittedSmiles:
    """`fit_smile`, remembered by a digest of all that goes into it.

    A revised quote or rate makes another digest, so a stale smile is never found.
    """

    def __init__(self, db: Database) -> None:
        self._db = db
        self._unsaved: dict[str, bytes] = {}

    def fit(self, forward: float, strikes: Array, bid: Array, ask: Array) -> Smile:
        inputs = np.concatenate([[FIT_VERSION, forward], strikes, bid, ask], dtype="<f8")
        digest = blake2b(inputs.data, digest_size=16).hexdigest()
        if known := self._unsaved.get(digest) or self._stored(digest):
            return Smile(forward, *np.frombuffer(known, "<f8").astype(float).reshape(3, -1))
        smile = fit_smile(forward, strikes, bid, ask)
        self._unsaved[digest] = np.array(
            [smile.weights, smile.means, smile.variances], "<f8"
        ).tobytes()
        return smile

    @cached_property
    def _began_empty(self) -> bool:
        """Then nothing is sought: a run seldom needs again a smile that it has saved itself."""
        return not self._db.fetch("SELECT 1 FROM fitted_smiles LIMIT 1")

    def _stored(self, digest: str) -> bytes | None:
        if self._began_empty:
            return None
        rows = self._db.fetch("SELECT components FROM fitted_smiles WHERE digest = ?", digest)
        return rows[0][0] if rows else None

    def save(self) -> None:
        if self._unsaved:
            rows = [{"digest": key, "components": value} for key, value in self._unsaved.items()]
            with self._db.transaction() as connection:
                connection.execute(_INSERT, rows)
            self._unsaved.clear()
