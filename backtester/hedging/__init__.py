"""Values a contract, states its hedge, and turns a payoff into listed options."""
