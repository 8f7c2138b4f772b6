"""The exact average: the stochastic Liouville equation, and two direct routes that bypass it."""
