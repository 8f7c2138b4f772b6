"""NMR on top of the kernel: molecules, RF pulses, the spectrometer, spectra, and the paper's sequences and formulas.

Importing any part of it registers molecules with the solvers.
"""

from dfs_control.nmr import budget as budget
from dfs_control.nmr import channel as channel
from dfs_control.nmr import states as states
