"""`serve`: a read-only browser for the ledger. It reads through `api`, and draws as reports do."""
