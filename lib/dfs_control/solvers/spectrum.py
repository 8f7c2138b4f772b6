"""The NMR spectrum that a sequence leaves, starting from thermal equilibrium."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.conditions import Case, Conditions
from dfs_control.model.neighbours import Simulated, coupling_table, flipping_spins, simulated
from dfs_control.model.noise import Noise
from dfs_control.model.operators import require_simulable
from dfs_control.model.sequences import Sequence
from dfs_control.model.spectrometer import Spectrometer
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.ensemble import Method, batches
from dfs_control.solvers.exact.average import exact_images
from dfs_control.solvers.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.solvers.shared.problem import Problem
from dfs_control.solvers.shared.steps import check_fit
from dfs_control.solvers.shared.threads import each_case, one_thread

_WHOLE_UP_TO = 4  # spins; so small a molecule is simulated as it stands
_STRONG_COUPLING = 0.1  # J over the difference in shift, from which lines gain or lose 1 %
_SAME_LINE_HZ = 1e-6  # transitions that lie closer are one line
_FORBIDDEN = 1e-9  # a transition with a smaller matrix element is no line
_NOTABLE_RECOVERY = 0.01  # of a spin's equilibrium signal


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """Lines in order of rising frequency. The signal <X + iY> is Σ amplitudes exp(2πi frequencies_hz t).

    Every allowed transition is listed, whether or not the sequence has excited it.
    """

    frequencies_hz: Array  # from the carrier
    amplitudes: Array  # complex; those of one spin sum to 1 after a hard 90° pulse about y
    _system: SpinSystem

    __setstate__ = check.restore

    def __repr__(self) -> str:
        tallest = np.abs(self.amplitudes).argmax()
        height, hz = abs(self.amplitudes[tallest]), self.frequencies_hz[tallest]
        return f"<Spectrum: {len(self.amplitudes)} lines; the tallest has {height:.3g} at {hz:.6g} Hz>"

    def _repr_html_(self) -> str:
        from dfs_control.display.spectra import spectrum_html  # only now, as it loads matplotlib

        return spectrum_html(self)


def _final_state(case: Case, rf_scales: dict[float, float], sequence: Sequence, tol: float) -> tuple[Array, str]:
    """What ρ = Z becomes, and why that is less accurate than `tol` if it is."""
    system = case.system
    start = np.diag(system.rf_operators[1]).astype(complex)
    played = case.played(sequence)
    if not ((case.sources or system.relaxes) and sequence.duration):
        unitary = Problem(system, played, [], encoding_on(system, None)).unitary
        return unitary @ start @ unitary.conj().T, ""
    # An error in ρ of this share of its norm changes the signal by at most √2 × spins × that share.
    norm = np.linalg.norm(start)
    share = tol / (2**0.5 * len(system.driven_spins))
    problem = Problem(system, played, case.sources, encoding_on(system, None), rf_scales=rf_scales)
    images, _, trouble = exact_images(problem, start[None] / norm, share)
    return norm * images[0], trouble


def _transitions(system: SpinSystem, state: Array) -> tuple[Array, Array]:
    """The frequency and the amplitude of each allowed transition, from Tr((X + iY) ρ(t)) in the eigenbasis."""
    energies, vectors = np.linalg.eigh(system.hamiltonian)
    raising = vectors.T @ (2 * np.triu(system.rf_operators[0])) @ vectors
    upper, lower = np.nonzero(np.abs(raising) > _FORBIDDEN)
    coherences = (vectors.T @ state @ vectors)[lower, upper]
    signal_of_one_spin = len(state) / 4  # Tr(X²) for a single spin
    return (energies[upper] - energies[lower]) / (2 * np.pi), raising[upper, lower] * coherences / signal_of_one_spin


def _merged(frequencies_hz: Array, amplitudes: Array) -> tuple[Array, Array]:
    order = np.argsort(frequencies_hz)
    firsts = np.flatnonzero(np.diff(frequencies_hz[order], prepend=-np.inf) > _SAME_LINE_HZ)
    return frequencies_hz[order][firsts], np.add.reduceat(amplitudes[order], firsts)


def _simulated_part(system: SpinSystem, sequence: Sequence, conditions: Conditions) -> tuple[Simulated, str]:
    """The spins to simulate, and a warning if any that matter are left static."""
    if system.spins <= _WHOLE_UP_TO:
        return simulated(system, None), ""
    require_simulable(len(system.driven_spins))
    # One state that is not special stands for ρ, in judging the cost and the error of the other nuclei.
    tilted = np.exp(1j * np.arange(2 ** len(system.driven_spins)) ** 2)[:, None] / 2 ** (len(system.driven_spins) / 2)
    part = simulated(system, Code(tilted))
    sequence = part.sequence(sequence)
    part = with_flipping_spins(part, sequence, conditions, Method())
    table = coupling_table(system)
    static = [] if part.spectators else flipping_spins(system)
    for a, b, hz, isotropic in system.acting_couplings():
        is_felt = (table[a] != table[b])[list(system.driven_spins)].any()
        is_strong = isotropic and abs(hz) > _STRONG_COUPLING * abs(system.shifts_hz[a] - system.shifts_hz[b])
        if a in static and is_felt and is_strong:
            pair = f"{system.labels[a]} and {system.labels[b]}"
            return (
                part,
                f"the undriven nuclei are too many to simulate, so the lines miss the strong coupling of {pair}",
            )
    return part, static_warning(static_error(part, sequence, conditions))


def _warn_of_recovery(system: SpinSystem, sequence: Sequence) -> None:
    if system.t1:
        recovered = -np.expm1(-sequence.duration / min(system.t1[k] for k in system.driven_spins))
        if recovered > _NOTABLE_RECOVERY:
            warnings.warn(
                "T1 is modelled at infinite temperature, so the spectrum leaves out the polarisation that grows back "
                f"during the sequence: up to {recovered:.0%} of a spin's signal",
                stacklevel=4,
            )


@one_thread()
def nmr_spectrum(
    system: SpinSystem,
    sequence: Sequence,
    noise: Noise = None,
    *,
    spectrometer: Spectrometer | None = None,
    tol: float = 1e-6,
) -> Spectrum:
    """The lines of the driven nucleus after a sequence that starts from ρ = Z, as in one scan.

    The signal <X + iY> is Σ amplitudes exp(2πi frequencies_hz t), before any decay. It starts at 1 for each driven
    spin after Rotation(π/2, π/2). Strong coupling and other nuclei split the lines. The noise, the spectrometer and
    the system's T₁ and T₂ act during the sequence, and the signal is converged to `tol`.

    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50}, "weak")
    >>> lines = nmr_spectrum(pair, dfs.Sequence([dfs.Rotation(np.pi / 2, np.pi / 2)]))
    >>> lines.frequencies_hz.round(6), lines.amplitudes.real.round(6)
    (array([-325., -275.,  275.,  325.]), array([0.5, 0.5, 0.5, 0.5]))
    """
    check_fit(system, sequence)
    check.positive("tol", tol)
    part, from_flips = _simulated_part(system, sequence, Conditions(noise, spectrometer=spectrometer))
    cases = Conditions(part.noise(noise), spectrometer=spectrometer, patterns=part.patterns).cases(part.system)
    renumbered = part.sequence(sequence)
    warn_if_unplayable(sequence, spectrometer)
    _warn_of_recovery(system, sequence)

    def lines_of(batch: tuple[Case, dict[float, float]]) -> tuple[Array, Array, str]:
        case, rf_scales = batch
        state, trouble = _final_state(case, rf_scales, renumbered, tol)
        frequencies_hz, amplitudes = _transitions(case.system, state)
        return frequencies_hz, case.weight * amplitudes, trouble

    work = batches(cases, shared=bool(cases[0].sources or part.system.relaxes))
    frequencies_hz, amplitudes, troubles = zip(*each_case(part.system)(lines_of, work), strict=True)
    for trouble in dict.fromkeys(filter(None, [*troubles, from_flips])):
        warnings.warn(trouble, AccuracyWarning, stacklevel=3)
    lines = _merged(np.concatenate(frequencies_hz), np.concatenate(amplitudes))
    return Spectrum(check.frozen(lines[0]), check.frozen(lines[1]), system)
