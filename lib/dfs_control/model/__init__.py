"""The values: systems, codes, noise, sequences and targets, and the results that the solvers return."""
