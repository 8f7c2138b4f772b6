"""The NMR spectrum that a sequence leaves, starting from thermal equilibrium."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.codes import Code
from dfs_control.model.noise import Noise
from dfs_control.model.operators import require_simulable, spins_in
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Case, Conditions
from dfs_control.nmr.dynamics import SpinDynamics, check_fit, encoding_on
from dfs_control.nmr.ensemble import Batch, batches
from dfs_control.nmr.neighbours import Simulated, coupling_table, flipping_spins, given_matrices, simulated
from dfs_control.nmr.other_nuclei import static_error, static_warning, with_flipping_spins
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.exact.method import exact_images
from dfs_control.solvers.methods import LIMITS, Method
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.threads import each_case, one_thread

_WHOLE_UP_TO = 4  # spins; so small a molecule is simulated as it stands
_STRONG_COUPLING = 0.1  # J over the difference in shift, from which lines gain or lose 1 %
_SAME_LINE_HZ = 1e-6  # transitions that lie closer are one line
_FORBIDDEN = 1e-9  # a transition with a smaller matrix element is no line
_NOTABLE_RECOVERY = 0.01  # the share of a spin's equilibrium signal that may grow back by T₁ without a warning


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum:
    """The lines of an NMR spectrum in order of rising frequency, as `nmr_spectrum` returns them.

    Every allowed transition is listed, whether or not the sequence has excited it. The signal is::

        <X + iY>(t) = Σ amplitudes exp(2πi frequencies_hz t)

    Attributes
    ----------
    frequencies_hz : ndarray
        The frequency of each line in Hz from the carrier; shape (lines,).
    amplitudes : ndarray
        The complex amplitude of each line; shape (lines,). Those of one spin sum to 1 after a hard 90° pulse about y.

    Examples
    --------
    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> dfs.nmr_spectrum(dfs.SpinSystem([300]), dfs.Sequence([dfs.Rotation(np.pi / 2, np.pi / 2)]))
    <Spectrum: 1 lines; the tallest has 1 at 300 Hz>
    """

    frequencies_hz: Array
    amplitudes: Array
    _system: SpinSystem

    __setstate__ = check.restore

    def __repr__(self) -> str:
        tallest = np.abs(self.amplitudes).argmax()
        height = abs(self.amplitudes[tallest])
        hz = self.frequencies_hz[tallest]
        return f"<Spectrum: {len(self.amplitudes)} lines; the tallest has {height:.3g} at {hz:.6g} Hz>"

    def _repr_html_(self) -> str:
        from dfs_control.display.spectra import spectrum_html  # only now, as it loads matplotlib

        return spectrum_html(self)


def _final_state(case: Case, rf_scales: dict[float, float], sequence: Sequence, tol: float) -> tuple[Array, str]:
    """The d×d matrix that ρ = Z becomes, and a warning if it is less accurate than `tol`."""
    system = case.system
    start = np.diag(system.rf_operators[1]).astype(complex)
    played = case.played(sequence)
    problem = Problem(SpinDynamics(system, played, case.noise, rf_scales), encoding_on(system, None))
    if problem.is_unitary:
        return problem.unitary @ start @ problem.unitary.conj().T, ""
    # A relative error in ρ changes the signal by at most √2 × spins times as much.
    relative_tol = tol / (2**0.5 * len(system.driven_spins))
    norm = np.linalg.norm(start)
    images, _, warning = exact_images(problem, start[None] / norm, relative_tol)
    return norm * images[0], warning


def _transitions(system: SpinSystem, state: Array) -> tuple[Array, Array]:
    """The frequency in Hz and the amplitude of each allowed transition, from Tr((X + iY) ρ(t)) in the eigenbasis."""
    energies, vectors = np.linalg.eigh(system.hamiltonian)
    raising = vectors.T @ (2 * np.triu(system.rf_operators[0])) @ vectors  # X + iY is twice the upper triangle of X
    upper, lower = np.nonzero(np.abs(raising) > _FORBIDDEN)
    coherences = (vectors.T @ state @ vectors)[lower, upper]
    signal_of_one_spin = len(state) / 4  # Tr(X²) for a single spin
    frequencies_hz = (energies[upper] - energies[lower]) / (2 * np.pi)
    amplitudes = raising[upper, lower] * coherences / signal_of_one_spin
    return frequencies_hz, amplitudes


def _merged_lines(frequencies_hz: Array, amplitudes: Array) -> tuple[Array, Array]:
    """The transitions sorted by frequency, with the amplitudes of those that coincide added up."""
    order = np.argsort(frequencies_hz)
    ascending_hz = frequencies_hz[order]
    line_starts = np.flatnonzero(np.diff(ascending_hz, prepend=-np.inf) > _SAME_LINE_HZ)
    return ascending_hz[line_starts], np.add.reduceat(amplitudes[order], line_starts)


def _generic_state(spins: int) -> Array:
    """A normalised state with equal populations and irregular phases, so with no symmetry; shape (d, 1)."""
    phases = np.arange(2**spins) ** 2
    return np.exp(1j * phases)[:, None] / 2 ** (spins / 2)


def _strong_coupling_warning(system: SpinSystem, static_spins: list[int]) -> str:
    """A warning if two static spins are strongly coupled and the driven spins can tell them apart; else ""."""
    couplings_hz = coupling_table(system)
    for a, b, hz, isotropic in system.acting_couplings():
        are_distinguished = (couplings_hz[a] != couplings_hz[b])[list(system.driven_spins)].any()
        gap_hz = abs(system.shifts_hz[a] - system.shifts_hz[b])
        is_strong = isotropic and abs(hz) > _STRONG_COUPLING * gap_hz
        if a in static_spins and are_distinguished and is_strong:
            pair = f"{system.labels[a]} and {system.labels[b]}"
            return f"the undriven nuclei are too many to simulate, so the lines miss the strong coupling of {pair}"
    return ""


def _simulated_part(system: SpinSystem, sequence: Sequence, conditions: Conditions) -> tuple[Simulated, str]:
    """The spins to simulate, and a warning if any that matter are left static."""
    if system.spins <= _WHOLE_UP_TO:
        return simulated(system, None), ""
    driven = len(system.driven_spins)
    require_simulable(driven)
    # One generic state stands for ρ in estimating the cost and the error of the other nuclei.
    part = simulated(system, Code(_generic_state(driven)), given_matrices(sequence, conditions.noise))
    sequence = part.sequence(sequence)
    part = with_flipping_spins(part, sequence, conditions, Method())
    static_spins = [] if part.spectators else flipping_spins(system)
    warning = _strong_coupling_warning(system, static_spins)
    if not warning:
        warning = static_warning(static_error(part, sequence, conditions))
    return part, warning


def _check_size(system: SpinSystem) -> None:
    most_spins = spins_in(LIMITS["exact"].dimension)
    if system.spins > most_spins:
        raise TooLarge(
            f"with noise, T1 or T2, nmr_spectrum is limited to {most_spins} spins together, got {system.spins}; "
            "leave those out, or choose fewer spins with SpinSystem.select"
        )


def _warn_of_recovery(system: SpinSystem, sequence: Sequence) -> None:
    """Warn if T₁ would restore a notable polarisation during the sequence."""
    if not system.t1:
        return
    shortest_t1 = min(system.t1[k] for k in system.driven_spins)
    recovered = -np.expm1(-sequence.duration / shortest_t1)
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
    """Compute the lines of the driven nucleus after a sequence that starts from ρ = Z, as in one scan.

    Before any decay, the signal is::

        <X + iY>(t) = Σ amplitudes exp(2πi frequencies_hz t)

    It starts at 1 for each driven spin after ``Rotation(π/2, π/2)``. Strong coupling and other nuclei split the lines.

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its T₁ and T₂ act during the sequence.
    sequence : Sequence
        The pulses and delays before the acquisition.
    noise : OUNoise or list of OUNoise, optional
        The noise that acts during the sequence.
    spectrometer : Spectrometer, optional
        Adds its rounding, its probe and its RF profile.
    tol : float, optional
        The absolute accuracy to which the signal is converged.

    Returns
    -------
    Spectrum
        The frequency in Hz and the complex amplitude of each line.

    Warns
    -----
    AccuracyWarning
        If the signal did not converge, or undriven nuclei that matter are too many to simulate.
    UserWarning
        If the sequence breaks a limit of the spectrometer, or if T₁ would restore over 1 % of the polarisation during
        it, which this model leaves out.

    Examples
    --------
    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> pair = dfs.SpinSystem([300, -300], {(0, 1): 50}, "weak")
    >>> lines = dfs.nmr_spectrum(pair, dfs.Sequence([dfs.Rotation(np.pi / 2, np.pi / 2)]))
    >>> lines.frequencies_hz.round(6), lines.amplitudes.real.round(6)
    (array([-325., -275.,  275.,  325.]), array([0.5, 0.5, 0.5, 0.5]))
    """
    check_fit(system, sequence)
    check.positive("tol", tol)
    part, flip_warning = _simulated_part(system, sequence, Conditions(noise, spectrometer=spectrometer))
    conditions = Conditions(part.noise(noise), spectrometer=spectrometer, patterns=part.patterns)
    cases = conditions.cases(part.system)
    if conditions.noise or part.system.relaxes:
        _check_size(part.system)
    renumbered = part.sequence(sequence)
    warn_if_unplayable(sequence, spectrometer)
    _warn_of_recovery(system, sequence)

    def lines_of(batch: Batch) -> tuple[Array, Array, str]:
        state, warning = _final_state(batch.case, batch.rf_scales, renumbered, tol)
        frequencies_hz, amplitudes = _transitions(batch.case.system, state)
        return frequencies_hz, batch.case.weight * amplitudes, warning

    work = batches(cases, exact=True)
    map_cases = each_case(2**part.system.spins)
    frequencies_hz, amplitudes, batch_warnings = zip(*map_cases(lines_of, work), strict=True)
    for warning in dict.fromkeys([*batch_warnings, flip_warning]):  # each different one once, in order
        if warning:
            warnings.warn(warning, AccuracyWarning, stacklevel=3)
    lines_hz, line_amplitudes = _merged_lines(np.concatenate(frequencies_hz), np.concatenate(amplitudes))
    return Spectrum(check.frozen(lines_hz), check.frozen(line_amplitudes), system)
