"""How far each setting of an experiment may be off before it spoils a gate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import attrgetter

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.codes import Code
from dfs_control.model.quantities import quantity, rounded
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import Gate
from dfs_control.model.values import TableView
from dfs_control.nmr.experiment import MoleculeExperiment
from dfs_control.nmr.molecule import require_molecule, without_relaxation
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.shared.threads import each_case, one_thread
from dfs_control.workbench.console.miscalibration import Deviation, Miscalibrated, quantities_of

_PRECISION = 0.01  # of each tolerance, relative
_STRIDE = 1.8  # of a step, in clearances of its start; at 2, any rise in the error would leave a gap to fill
_STEPS_BEFORE_SURVEY = 24  # after so many, the search goes on only if a coarse survey shows that the limit is passed
_SURVEY_POINTS = 12  # of that survey, which runs geometrically to the largest deviation
_MAX_STEPS = 1000  # for one tolerance and sign; a search that needs more ends with a warning
# How far a careful lab is off, in each unit. These round figures are our estimate, and only rank unlike quantities.
_TYPICAL_DEVIATION = {"Hz": 1.0, "s": 0.1e-6, "": 0.01, "rad": math.radians(1)}


@dataclass(frozen=True, eq=False, repr=False)
class Tolerances(TableView[str]):
    """A mapping from each quantity to how far it may be off, in Hz, seconds, radians or as a fraction.

    The tightest come first, as measured against what a careful lab achieves.

    Attributes
    ----------
    limits : dict from str to float
        The mapping itself. The limit is inf if no deviation that was tried adds `added_error`.
    units : dict from str to str
        The unit of each quantity: "Hz", "s", "rad", or "" for a fraction.
    error : float
        The gate's error 1 - F without noise or relaxation, when nothing is off.
    added_error : float
        What each quantity alone adds to that error at its limit.
    searched : dict from str to float
        For each quantity, the size up to which deviations were resolved and found harmless. Where the limit is inf,
        the table shows it as "over ...". It is inf itself only if the quantity does not enter the evolution.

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
    searched: dict[str, float]

    _values = property(attrgetter("limits"))

    def _rows(self) -> list[list[str]]:
        rows = [["", "may be off by", "a careful lab"]]
        for name, limit in self.items():
            unit = self.units[name]
            shown = _in_lab_units(limit, unit)
            if self.searched[name] < limit == math.inf:
                shown = f"over {_in_lab_units(self.searched[name], unit)}"
            rows.append([name, shown, _in_lab_units(_TYPICAL_DEVIATION[unit], unit)])
        return rows

    def _caption(self) -> str:
        return f"Each alone adds {self.added_error:.0e} to the noise-free error of {self.error:.1e}; tightest first."

    def __repr__(self) -> str:
        width = max(len(name) for name in self)
        lines = [f"{name:{width}} {limit:>18} {typical:>15}" for name, limit, typical in self._rows()]
        return "\n".join([self._caption(), *lines])

    def _repr_html_(self) -> str:
        return html.table_html(self._caption(), self._rows())


def _in_lab_units(value: float, unit: str) -> str:
    """A deviation as text, with angles in degrees, and fractions in per cent and in dB."""
    if value == math.inf:
        return "any amount"
    if unit == "rad":
        return f"{rounded(math.degrees(value), 2):g}°"
    if unit == "":
        return f"{rounded(100 * value, 2):g} % ({20 * math.log10(1 + value):.2g} dB)"
    return f"{value:.2g} Hz" if unit == "Hz" and value < 1 else quantity(value, unit, 2)


class _FirstCrossing:
    """The search for the smallest deviation of one quantity, with one sign, that adds `allowed` to the error.

    The error has no frequency above the quantity's rate Ω. So if it swings by at most R, Bernstein's inequality bounds
    its curvature by Ω²R/2. A trial that is m under the limit then has the clearance 2√(m/R)/Ω: the error stays under
    the limit between two trials whose clearances meet. R = 1 would be a proof, but a strong pulse then needs hundreds
    of trials. We take twice the limit. A sinusoid that swings by more is over the limit for at least half its period,
    which is longer than any step, so a trial falls on it.
    """

    def __init__(self, quantity: Deviation, sign: int, nominal_error: float, allowed: float) -> None:
        self.quantity = quantity
        self.sign = sign
        self.nominal_error = nominal_error
        self.allowed = allowed
        self.swing = min(1.0, 2 * (nominal_error + allowed))
        self.largest = quantity.largest if sign > 0 else min(quantity.largest, -quantity.lowest)
        self.added = {0.0: 0.0}  # what each size that was tried adds to the error

    def _excess(self, size: float) -> float:
        """Try this size. The result is positive past the limit, and linear in the size if the error is quadratic."""
        if size not in self.added:
            self.added[size] = self.quantity.error(self.sign * size) - self.nominal_error
        added = self.added[size]
        return math.copysign(math.sqrt(abs(added)), added) - math.sqrt(self.allowed)

    def _clearance(self, size: float) -> float:
        margin = self.allowed - self.added[size]
        return 2 * math.sqrt(margin / self.swing) / self.quantity.rate

    def first_trial(self) -> float:
        """Take the first step, and return how far past the limit it ends."""
        return self._excess(min(_STRIDE * self._clearance(0.0), self.largest))

    def _first_gap(self) -> tuple[float, float]:
        """The trial up to which the error keeps its limit, and the next trial, or inf if there is none."""
        for safe, ahead in pairwise(sorted(self.added)):
            if self._excess(ahead) >= 0 or ahead - safe > self._clearance(safe) + self._clearance(ahead):
                return safe, ahead
        return max(self.added), math.inf

    def _is_passed(self, safe: float) -> bool:
        """Whether a trial so far is past the limit, or one of a coarse survey of the larger sizes."""
        survey = np.geomspace(safe, self.largest, _SURVEY_POINTS).tolist()
        return any(self._excess(size) >= 0 for size in [*self.added, *survey])

    def run(self, to_beat: float = math.inf) -> tuple[float, float]:
        """The crossing, or inf if none is found under `to_beat`, and the size up to which the error keeps its limit."""
        from scipy.optimize import brentq

        largest = min(self.largest, to_beat)
        if max(self.added) > largest:
            self._excess(largest)
        for step in range(_MAX_STEPS):
            safe, ahead = self._first_gap()
            if safe >= largest:
                return math.inf, self.quantity.largest  # no deviation is possible past `lowest`
            if to_beat == math.inf and step == _STEPS_BEFORE_SURVEY and not self._is_passed(safe):
                return math.inf, safe
            stride = _STRIDE * self._clearance(safe)
            if ahead <= safe + stride and self._excess(ahead) >= 0:  # under half a period, so it holds one crossing
                crossing = brentq(self._excess, safe, ahead, xtol=math.ulp(0), rtol=_PRECISION)
                return crossing, crossing
            self._excess(min(safe + stride, (safe + ahead) / 2, largest))
        message = f"the tolerance of the {self.quantity.name} did not converge; it is at least that given"
        check.warn(message, stacklevel=2)
        return safe, safe


def _tolerance(quantity: Deviation, nominal_error: float, allowed: float) -> tuple[float, float]:
    """The nearer of the first crossings on both sides, or inf, and the size up to which both keep the limit."""
    if not quantity.rate:
        return math.inf, math.inf
    sides = [_FirstCrossing(quantity, sign, nominal_error, allowed) for sign in (1, -1)]
    flatter, steeper = sorted(sides, key=_FirstCrossing.first_trial)
    crossing, searched = steeper.run()
    other_crossing, other_searched = flatter.run(to_beat=crossing)
    return min(crossing, other_crossing), min(searched, other_searched)


@one_thread()
def tolerances(
    system: SpinSystem,
    sequence: Sequence,
    gate: Gate,
    code: Code | None = None,
    *,
    spectrometer: Spectrometer | None = None,
    added_error: float = 1e-3,
) -> Tolerances:
    """Find how far each quantity alone may be off, in either direction, before it spoils a gate.

    The tolerance of a quantity is the smallest size x of the deviation at which::

        max(error(+x), error(-x)) - error(0) = added_error

    The error is 1 - F without noise or relaxation, on the spectrometer and averaged over its RF profile.
    It can oscillate with x. So the search steps outwards from zero, by less than half the shortest period that
    the quantity can cause, and by less as the error nears its limit.

    Parameters
    ----------
    system : SpinSystem
        The molecule. Its relaxation times are ignored.
    sequence : Sequence
        The sequence, as it is programmed.
    gate : array_like, UpToZ or Code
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
        A mapping from each quantity to its tolerance, with the tightest first. Each is bracketed to 1 %. It is
        inf if none was found, and ``.searched`` then gives the range that was resolved. The keys are:

        - "carrier", and those such as "shift C1" and "coupling C1-C2", in Hz;
        - "power", as a fraction of the RF amplitude;
        - "delay" (before the shape), "delay after" and "ring time", in seconds;
        - "amplifier gain" and "amplifier phase": their change at full scale, as a fraction and in radians. Both are
          taken to grow as the square of the amplitude.

        The last three are there only if the sequence has a finite pulse.

    Raises
    ------
    ValueError
        If the input is past one of the library's limits, such as that on the probe's ring time.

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
    exact = MoleculeExperiment(without_relaxation(require_molecule(system)), sequence, [], code, spectrometer)
    if not 1e-10 <= check.finite("added_error", added_error) < 1:
        raise check.refuse("added_error", "at least 1e-10 and less than 1", added_error)
    experiment = Miscalibrated(exact, gate, added_error)
    check.warn(exact.caveat(), category=UserWarning, stacklevel=3)
    check.warn(experiment.nominal.neglected(added_error)[1], stacklevel=3)

    quantities = quantities_of(experiment)
    search = partial(_tolerance, nominal_error=experiment.nominal_error, allowed=added_error)
    parallel_map = each_case(len(experiment.nominal.reached))
    sizes, searched = zip(*parallel_map(search, quantities), strict=True)
    units = {quantity.name: quantity.unit for quantity in quantities}
    limits = dict(zip(units, sizes, strict=True))
    tightest_first = sorted(limits, key=lambda name: limits[name] / _TYPICAL_DEVIATION[units[name]])
    return Tolerances(
        limits={name: limits[name] for name in tightest_first},
        units=units,
        error=max(0.0, experiment.nominal_error),
        added_error=added_error,
        searched=dict(zip(units, searched, strict=True)),
    )
