"""Our own file formats, and the molecules, spectrometers and pulses that are shipped in them."""
