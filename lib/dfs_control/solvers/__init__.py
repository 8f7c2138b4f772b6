"""Numerical kernels: from values to propagators, channels and filter functions. Nothing here reads or writes files."""
