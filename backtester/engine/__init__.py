"""Events, the clock, position managers, fills and attribution."""
