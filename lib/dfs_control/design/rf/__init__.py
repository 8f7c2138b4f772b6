"""What a designer must know of NMR: RF on a molecule, a spectrometer, and the pulses that exist only there."""
