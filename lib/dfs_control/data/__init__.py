"""The shipped molecules, spectrometers and pulses, and our own file formats, in which they are stored."""
