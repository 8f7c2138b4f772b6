"""From a pulse to an NMR console: shape files, lines for a pulse program, and tolerances."""
