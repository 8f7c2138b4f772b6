"""Pulse designers. They optimise a cheap cost, and report only what the exact method finds for the result."""
