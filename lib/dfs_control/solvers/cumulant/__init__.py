"""The second-order cumulant, and how much it misses."""
