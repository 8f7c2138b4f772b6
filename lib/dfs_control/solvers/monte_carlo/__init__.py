"""The average over sampled noise trajectories."""
