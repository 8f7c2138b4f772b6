"""The exact average over the noise, by Kubo's stochastic Liouville equation. Read the files in this order.

method       the entry points, and the cases that need no hierarchy
hierarchy    the equation of motion, and its state
levels       the noise terms as oscillators, and the levels that are kept
refinement   more levels and shorter slices, until the error is within the tolerance
truncation   the proved bound on the levels that are left out
integrator   one pass through the sequence
routes       the slices of each segment, and the cheapest way through it
splitting    Strang splitting
sparse       sparse matrices, their exponentials and their powers
"""
