"""The model: spins, codes, noise, sequences, the spectrometer, the solvers' results, and the paper's closed forms."""
