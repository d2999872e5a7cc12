"""Research: programmes run over many simulated paths, or over a grid of settings."""
