"""Reading and writing molecules, sequences and spectrometer shapes."""
