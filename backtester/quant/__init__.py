"""The papers' mathematics: arrays in, arrays out, with no dates, money or I/O."""
