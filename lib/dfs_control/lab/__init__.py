"""The laboratory, on top of the kernel: design, fits, other programs' files, checks of a gate, and the study."""
