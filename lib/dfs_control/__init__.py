"""Control of decoherence-free subsystems under coloured noise.

The public interface is the names in `__all__`, and `plots`; docs/api.md describes them and the conventions.
"""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import decoupling, theory
from ._checks import AccuracyWarning
from .budget import error_budget
from .channel import Channel
from .codes import Code, noiseless_subsystem, pair_code
from .design.calibrate import calibrate
from .design.gate import design_gate
from .design.report import Design
from .design.smp import design_smp
from .files.decay_table import load_decays
from .files.molecules import load_molecule, save_molecule
from .files.sequence_json import load_design, load_sequence, save_sequence
from .files.shapes import read_shape, write_shape
from .files.shipped import shipped_sequence
from .files.spectrometer_toml import load_spectrometer
from .fitting.fit import fit_noise
from .fitting.spectrum import fit_spectrum
from .noise import OUNoise
from .operators import pauli, pauli_rotation
from .paper_sequences import carr_purcell, selective_gate, time_suspension
from .sequences import Delay, Pulse, Rotation, Sequence
from .solvers.average import average_channel
from .solvers.filters.function import filter_function
from .solvers.filters.spectral import spectral_error
from .solvers.lindblad import lindblad_channel
from .solvers.noise_free import gate_fidelity, leakage_curve
from .solvers.sweep import sweep
from .solvers.unitary import propagator
from .spectrometer import Spectrometer
from .spectrum import nmr_spectrum
from .spins import SpinSystem
from .tolerance import tolerances

__version__ = "1.1.0"

__all__ = [
    "AccuracyWarning",
    "Channel",
    "Code",
    "Delay",
    "Design",
    "OUNoise",
    "Pulse",
    "Rotation",
    "Sequence",
    "Spectrometer",
    "SpinSystem",
    "average_channel",
    "calibrate",
    "carr_purcell",
    "decoupling",
    "design_gate",
    "design_smp",
    "error_budget",
    "filter_function",
    "fit_noise",
    "fit_spectrum",
    "gate_fidelity",
    "leakage_curve",
    "lindblad_channel",
    "load_decays",
    "load_design",
    "load_molecule",
    "load_sequence",
    "load_spectrometer",
    "nmr_spectrum",
    "noiseless_subsystem",
    "pair_code",
    "pauli",
    "pauli_rotation",
    "propagator",
    "read_shape",
    "save_molecule",
    "save_sequence",
    "selective_gate",
    "shipped_sequence",
    "spectral_error",
    "sweep",
    "theory",
    "time_suspension",
    "tolerances",
    "write_shape",
]


def __getattr__(name: str) -> _ModuleType:
    """`plots` is imported when first used, since matplotlib is slow to load."""
    if name != "plots":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _import_module(".plots", __name__)
