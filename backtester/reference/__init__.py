"""What each key, view, cause and notice means. No backtest imports this."""
