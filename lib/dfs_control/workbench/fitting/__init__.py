"""From measurements to Ornstein-Uhlenbeck terms."""
