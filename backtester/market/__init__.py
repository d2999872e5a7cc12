"""What was known at one close: calendar, fixings, chain, parity forward and smile."""
