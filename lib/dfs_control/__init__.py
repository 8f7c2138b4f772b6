"""Control of decoherence-free subsystems under coloured noise.

The public interface is the names in `__all__`, and `plots`; docs/api.md describes them and the conventions.

`model` and `solvers` are the kernel, and are all that simulating a `System` imports. `nmr`, `data`, `display` and `lab`
stand on it.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dfs_control import _aliases
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.codes import Code, noiseless_subsystem, pair_code, spin_code
from dfs_control.model.design import Design
from dfs_control.model.noise import ControlNoise, OUNoise
from dfs_control.model.operators import annihilation, exchange, pauli, pauli_rotation, spin_operator
from dfs_control.model.sequences import Delay, Drive, Sequence, Unitary
from dfs_control.model.system import System
from dfs_control.model.targets import UpToZ
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.budget import error_budget
from dfs_control.solvers.calibrate import calibrate
from dfs_control.solvers.filters.function import filter_function
from dfs_control.solvers.filters.spectral import spectral_error
from dfs_control.solvers.find_codes import find_codes
from dfs_control.solvers.logical_control import logical_control
from dfs_control.solvers.noise_free import gate_fidelity, leakage_curve
from dfs_control.solvers.states import evolve
from dfs_control.solvers.sweep import sweep
from dfs_control.solvers.unitary import propagator

if TYPE_CHECKING:
    from dfs_control import book
    from dfs_control.data.molecules import load_molecule, save_molecule
    from dfs_control.data.sequence_json import load_design, load_sequence, save_sequence
    from dfs_control.data.shipped import shipped_sequence
    from dfs_control.data.spectrometer_toml import load_spectrometer
    from dfs_control.display import plots as plots
    from dfs_control.lab.design.gate import design_gate
    from dfs_control.lab.design.smp import design_smp
    from dfs_control.lab.files.decay_table import load_decays
    from dfs_control.lab.files.shapes import read_shape, write_shape
    from dfs_control.lab.fitting.fit import fit_noise
    from dfs_control.lab.fitting.spectrum import fit_spectrum
    from dfs_control.lab.tolerances import tolerances
    from dfs_control.nmr import decoupling, preparations, theory
    from dfs_control.nmr.lindblad import lindblad_channel
    from dfs_control.nmr.paper_sequences import carr_purcell, selective_gate, time_suspension
    from dfs_control.nmr.pulses import Gradient, Pulse, Rotation, ZRotation
    from dfs_control.nmr.spectrometer import Spectrometer
    from dfs_control.nmr.spectrum import nmr_spectrum
    from dfs_control.nmr.spins import SpinSystem

__version__ = "1.4.0"

__all__ = [
    "AccuracyWarning",
    "Channel",
    "Code",
    "ControlNoise",
    "Delay",
    "Design",
    "Drive",
    "Gradient",
    "OUNoise",
    "Pulse",
    "Rotation",
    "Sequence",
    "Spectrometer",
    "SpinSystem",
    "System",
    "Unitary",
    "UpToZ",
    "ZRotation",
    "annihilation",
    "average_channel",
    "book",
    "calibrate",
    "carr_purcell",
    "decoupling",
    "design_gate",
    "design_smp",
    "error_budget",
    "evolve",
    "exchange",
    "filter_function",
    "find_codes",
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
    "logical_control",
    "nmr_spectrum",
    "noiseless_subsystem",
    "pair_code",
    "pauli",
    "pauli_rotation",
    "preparations",
    "propagator",
    "read_shape",
    "save_molecule",
    "save_sequence",
    "selective_gate",
    "shipped_sequence",
    "spectral_error",
    "spin_code",
    "spin_operator",
    "sweep",
    "theory",
    "time_suspension",
    "tolerances",
    "write_shape",
]

# The names from outside the kernel, with their modules. Each is imported when it is first used.
_ON_DEMAND = {
    "Gradient": "nmr.pulses",
    "Pulse": "nmr.pulses",
    "ZRotation": "nmr.pulses",
    "Rotation": "nmr.pulses",
    "Spectrometer": "nmr.spectrometer",
    "SpinSystem": "nmr.spins",
    "carr_purcell": "nmr.paper_sequences",
    "design_gate": "lab.design.gate",
    "design_smp": "lab.design.smp",
    "fit_noise": "lab.fitting.fit",
    "fit_spectrum": "lab.fitting.spectrum",
    "lindblad_channel": "nmr.lindblad",
    "load_decays": "lab.files.decay_table",
    "load_design": "data.sequence_json",
    "load_molecule": "data.molecules",
    "load_sequence": "data.sequence_json",
    "load_spectrometer": "data.spectrometer_toml",
    "nmr_spectrum": "nmr.spectrum",
    "read_shape": "lab.files.shapes",
    "save_molecule": "data.molecules",
    "save_sequence": "data.sequence_json",
    "selective_gate": "nmr.paper_sequences",
    "shipped_sequence": "data.shipped",
    "time_suspension": "nmr.paper_sequences",
    "tolerances": "lab.tolerances",
    "write_shape": "lab.files.shapes",
}

_aliases.install()


def __getattr__(name: str) -> Any:
    if name in _ON_DEMAND:
        return getattr(importlib.import_module(f"{__name__}.{_ON_DEMAND[name]}"), name)
    if name in _aliases.MOVED or name == "book":  # `plots`, `theory` and `decoupling` are among these
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, "plots"})
