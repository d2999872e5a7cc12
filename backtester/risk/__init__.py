"""What a held book would make or lose under a scenario.

Two things are done, each in one place. `revaluation` shocks a trade with no time passing, and knows
nothing of the engine, which calls it for `margin`. `next_session` has the engine take a trade one
session on. `stress` needs the second; `greeks` and `value_at_risk` need both.
"""
