"""Plots and equations for the notebooks."""
