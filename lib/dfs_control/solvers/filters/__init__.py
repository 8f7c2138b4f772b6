"""Filter functions, and the second-order error under any spectrum."""
