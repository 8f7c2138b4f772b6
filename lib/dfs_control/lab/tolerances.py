"""How far each setting of an experiment may be off before it spoils a gate."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from numpy.typing import ArrayLike

from dfs_control.lab.miscalibration import Experiment, Quantity, quantities_of
from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.dynamics import check_fit
from dfs_control.nmr.other_nuclei import static_error, static_warning
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.average import warn_if_unplayable
from dfs_control.solvers.shared.threads import each_case, one_thread

_PRECISION = 0.01  # of each tolerance, relative
_MAX_GROWTH = 8.0  # from one trial to the next; the error is periodic far out, and a leap could pass its first rise
_MAX_TRIALS = 40  # for one tolerance; a search that needs more ends with a warning
# How far a careful lab is off, in each unit. These round figures are our estimate, and only rank unlike quantities.
_TYPICAL_DEVIATION = {"Hz": 1.0, "s": 0.1e-6, "": 0.01, "rad": math.radians(1)}


@dataclass(frozen=True, eq=False, repr=False)
class Tolerances(Mapping[str, float]):
    """A mapping from each quantity to how far it may be off, in Hz, seconds, radians or as a fraction.

    The tightest come first, as measured against what a careful lab achieves.

    Attributes
    ----------
    limits : dict from str to float
        The mapping itself. A quantity that does not matter has the limit inf.
    units : dict from str to str
        The unit of each quantity: "Hz", "s", "rad", or "" for a fraction.
    error : float
        The gate's error 1 - F without noise or relaxation, when nothing is off.
    added_error : float
        What each quantity alone adds to that error at its limit.

    Examples
    --------
    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> pulse = dfs.Sequence([dfs.Pulse(25e-6, 10e3)])
    >>> allowed = dfs.tolerances(dfs.SpinSystem([0]), pulse, dfs.pauli_rotation("x", np.pi / 2))
    >>> allowed["delay"], allowed.units["delay"]
    (inf, 's')
    """

    limits: dict[str, float]
    units: dict[str, str]
    error: float
    added_error: float

    def __getitem__(self, name: str) -> float:
        return self.limits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.limits)

    def __len__(self) -> int:
        return len(self.limits)

    def _rows(self) -> list[list[str]]:
        rows = [["", "may be off by", "a careful lab"]]
        for name, limit in self.items():
            unit = self.units[name]
            rows.append([name, _in_lab_units(limit, unit), _in_lab_units(_TYPICAL_DEVIATION[unit], unit)])
        return rows

    def _caption(self) -> str:
        return f"Each alone adds {self.added_error:.0e} to the noise-free error of {self.error:.1e}; tightest first."

    def __repr__(self) -> str:
        width = max(len(name) for name in self)
        lines = [f"{name:{width}} {limit:>18} {typical:>15}" for name, limit, typical in self._rows()]
        return "\n".join([self._caption(), *lines])

    def _repr_html_(self) -> str:
        return html.table_html(self._caption(), self._rows())


def _two_digits(value: float) -> float:
    return float(f"{value:.2g}")


def _in_lab_units(value: float, unit: str) -> str:
    """A deviation as text, with angles in degrees, and fractions in per cent and in dB."""
    if value == math.inf:
        return "any amount"
    if unit == "rad":
        return f"{_two_digits(math.degrees(value)):g}°"
    if unit == "":
        decibels = 20 * math.log10(1 + value)
        return f"{_two_digits(100 * value):g} % ({decibels:.2g} dB)"
    rounded = _two_digits(value)
    if unit == "Hz" and rounded < 1e3:
        return f"{rounded:g} Hz"
    return html.quantity(rounded, unit)


def _added_errors(quantity: Quantity, size: float, nominal_error: float) -> tuple[float, float]:
    """What the deviations +size and -size add to the error."""
    up = quantity.error(size) - nominal_error
    down = quantity.error(max(-size, quantity.lowest)) - nominal_error
    if -size < quantity.lowest:  # -size is not possible, so the worse result stands for both sides of the parabola
        worse = max(up, down)
        return worse, worse
    return up, down


def _next_trial(size: float, up: float, down: float, allowed: float) -> float:
    """Where the parabola through (-size, down), (0, 0) and (size, up) reaches `allowed`, on its worse side."""
    min_denominator = allowed / _MAX_GROWTH
    if up + down < 0:  # the parabola opens downwards, so follow a straight line instead
        factor = allowed / max(min_denominator, up, down)
    else:
        # This is the positive root of curvature × factor² + slope × factor = allowed, in a form that does not cancel.
        slope = abs(up - down) / 2
        curvature = (up + down) / 2
        denominator = slope + math.sqrt(slope**2 + 4 * curvature * allowed)
        factor = 2 * allowed / max(min_denominator, denominator)
    return size * min(_MAX_GROWTH, factor)


def _tolerance(quantity: Quantity, nominal_error: float, allowed: float) -> float:
    """The size of deviation at which the worse direction first adds `allowed`, or inf if the largest size does not.

    The search is by parabolic interpolation, and falls back on bisection of the logarithm if that converges slowly.
    """
    safe = 0.0  # the last size that added no more than is allowed
    unsafe = math.inf  # the last size that added more
    size = min(quantity.first_trial, quantity.largest)
    previous_step = math.inf
    for _ in range(_MAX_TRIALS):
        up, down = _added_errors(quantity, size, nominal_error)
        if max(up, down) > allowed:
            unsafe = size
        elif size < quantity.largest:
            safe = size
        else:
            return math.inf
        trial = min(_next_trial(size, up, down, allowed), quantity.largest)
        step = abs(math.log(trial / size))
        if step < _PRECISION and trial < quantity.largest:
            return trial
        is_bracketed = safe > 0 and unsafe < math.inf
        is_converging = safe < trial < unsafe and step <= previous_step / 2
        if is_bracketed and not is_converging:
            trial = math.sqrt(safe * unsafe)
        if unsafe < safe * (1 + _PRECISION):
            return safe
        size = trial
        previous_step = step
    message = f"the tolerance of the {quantity.name} did not converge; it is at least that given"
    warnings.warn(message, AccuracyWarning, stacklevel=2)
    return safe


@one_thread()
def tolerances(
    system: SpinSystem,
    sequence: Sequence,
    gate: ArrayLike,
    code: Code | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    added_error: float = 1e-3,
) -> Tolerances:
    """Find how far each quantity alone may be off, in either direction, before it spoils a gate.

    The tolerance of a quantity is the size x of the deviation at which::

        max(error(+x), error(-x)) - error(0) = added_error

    The error is 1 - F without noise or relaxation, on the spectrometer and averaged over its RF profile.

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its relaxation times are ignored.
    sequence : Sequence
        The sequence, as it is programmed.
    gate : array_like, shape (m, m)
        The intended unitary, on the m logical states of the code, or on the whole space if there is no code.
    code : Code, optional
        The code on which the gate is judged.
    spectrometer : Spectrometer, optional
        Gives the rounding, the probe and the RF profile. By default it is ideal.
    added_error : float, optional
        The rise in the error that is allowed. It must be at least 1e-10 and less than 1.

    Returns
    -------
    Tolerances
        A mapping from each quantity to its tolerance, with the tightest first. Each is good to about 1 %, and one
        that does not matter is inf. The keys are:

        - "carrier", and those such as "shift C1" and "coupling C1-C2", in Hz;
        - "power", as a fraction of the RF amplitude;
        - "delay" (before the shape), "delay after" and "ring time", in seconds;
        - "amplifier gain" and "amplifier phase": their change at full scale, as a fraction and in radians. Both are
          taken to grow as the square of the amplitude.

        The last three are there only if the sequence has a finite pulse.

    Warns
    -----
    AccuracyWarning
        If the spectrometer cannot play the sequence, if flips of undriven nuclei that are not simulated could matter,
        or if the search for a tolerance does not converge.

    Examples
    --------
    The amplitude of a 90° pulse may be off by 4 %:

    >>> import numpy as np
    >>> import dfs_control as dfs
    >>> pulse = dfs.Sequence([dfs.Pulse(25e-6, 10e3)])
    >>> allowed = dfs.tolerances(dfs.SpinSystem([0]), pulse, dfs.pauli_rotation("x", np.pi / 2))
    >>> round(allowed["power"], 3)
    0.04
    """
    check_fit(system, sequence)
    if not 1e-10 <= check.finite("added_error", added_error) < 1:
        raise check.refuse("added_error", "at least 1e-10 and less than 1", added_error)
    lab = Spectrometer() if spectrometer is None else check.instance("spectrometer", spectrometer, Spectrometer)
    molecule = replace(system, t1=None, t2=None)
    experiment = Experiment(molecule, sequence, gate, code=code, spectrometer=lab, added_error=added_error)
    warn_if_unplayable(sequence, spectrometer)
    flip_error_bound = static_error(experiment.part, experiment.programmed, Conditions())
    flip_warning = static_warning(flip_error_bound, added_error)
    if flip_warning:
        warnings.warn(flip_warning, AccuracyWarning, stacklevel=3)

    nominal_error = experiment.nominal_error()
    quantities = quantities_of(experiment)
    search = partial(_tolerance, nominal_error=nominal_error, allowed=added_error)
    parallel_map = each_case(2**experiment.part.system.spins)
    sizes = parallel_map(search, quantities)
    limits = {quantity.name: size for quantity, size in zip(quantities, sizes, strict=True)}
    units = {quantity.name: quantity.unit for quantity in quantities}
    tightest_first = sorted(limits, key=lambda name: limits[name] / _TYPICAL_DEVIATION[units[name]])
    return Tolerances(
        limits={name: limits[name] for name in tightest_first},
        units=units,
        error=max(0.0, nominal_error),
        added_error=added_error,
    )
