"""NMR on top of the kernel: molecules, RF pulses, the spectrometer and its probe, and spectra."""
