"""Writing pulses as shape files for a spectrometer, and reading them back."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dfs_control.design.report import Design
from dfs_control.files.text import PathLike, as_path, place, read_text, write_all, write_atomically
from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.sequences import Delay, Sequence, as_sequence
from dfs_control.nmr.molecule import require_molecule
from dfs_control.nmr.pulses import Pulse
from dfs_control.nmr.spectrometer import Spectrometer, split_delays
from dfs_control.nmr.spins import SpinSystem
from dfs_control.nmr.waveforms import channels_of, from_waveform, pulse_table, require_finite_pulses
from dfs_control.workbench.console import shape_formats as formats
from dfs_control.workbench.console.export import Export, Exports, carrier_in_words, name_on_console
from dfs_control.workbench.console.shape_grids import (
    CONSOLES,
    MAX_POINTS,
    Loss,
    TimeGrid,
    at_inova_resolution,
    candidate_grids,
    console_steps,
    is_on_clock,
    on_grid,
)

MAX_MEGABYTES = 64  # of a shape file; far more than a console can hold
MAX_LOSS = 1e-4  # of fidelity; a shape that loses more comes with a warning, or is refused if we chose its grid
_RUINOUS_LOSS = 1e-2  # a shape that loses more is written only by force
_GATES_IN_A_SHAPE = 3  # and so is one with more than so many times the energy that one gate may have
_NEGLIGIBLE_LOSS = 1e-8  # no finer grid is tried once one loses this little
RISKY_ENERGY = 1e6  # Hz²·s; about where spectrometer software aborts to protect a probe
_MIRRORED_WARNING = (
    "an earlier release of dfs-control wrote this file with its phases in the wrong sense. It is read as the pulse "
    "that was designed, but a Bruker console would play it mirrored: export it again with write_shape"
)


class _SampledPulse(NamedTuple):
    """A pulse on an even time grid, and the fidelity that it loses there."""

    grid: TimeGrid
    waveform: Array  # complex amplitudes in Hz; (points,)
    loss: float
    loss_at_inova_resolution: float | None = None  # only if `loss` leaves the resolution out


def _resampled(sequence: Sequence, points: int | None, labs: list[Spectrometer], loss: Loss) -> _SampledPulse:
    """Sample on `points` equal steps, or else on the clock of the first of these spectrometers that has a good grid.

    That is its first grid whose loss is negligible, or else the one that loses least.
    """

    def sampled(grid: TimeGrid) -> _SampledPulse:
        waveform = on_grid(sequence, grid)
        return _SampledPulse(grid, waveform, loss(waveform, grid.step))

    if points:
        return sampled(TimeGrid(points, sequence.duration / points))
    for lab in labs:
        tried = []
        for grid in dict.fromkeys(candidate_grids(sequence, lab)):  # each grid once, in order
            tried.append(sampled(grid))
            if tried[-1].loss <= _NEGLIGIBLE_LOSS:
                break
        best = min(tried, key=attrgetter("loss"), default=None)
        if best and best.loss <= MAX_LOSS:
            return best
    if best is None:
        raise ValueError("the sequence is shorter than the spectrometer's shortest step")
    raise ValueError(
        f"a grid of {best.grid.points} points loses {best.loss:.1e} of fidelity, more than {MAX_LOSS:g}, and no "
        "finer one is allowed; export the pulses singly and program the delays, or design the pulse with spectrometer="
    )


def _for_any_console(sequence: Sequence, points: int | None, loss: Loss) -> _SampledPulse:
    """Sample for an unknown console, on the clock that suits all of them if that is possible.

    A step that is off that clock is changed by each console in its own way. The loss is then the worst of theirs.
    """
    grid, waveform, grid_loss, _ = _resampled(sequence, points, [CONSOLES, Spectrometer()], loss)
    played_steps = console_steps(grid.step)
    rounded = at_inova_resolution(waveform, np.abs(waveform).max())
    rounded_loss = max(loss(rounded, step) for step in set(played_steps))
    played_loss = grid_loss if is_on_clock(grid.step, CONSOLES) else max(loss(waveform, step) for step in played_steps)
    return _SampledPulse(grid, waveform, played_loss, rounded_loss)


def _judge(grid: TimeGrid, loss: float, lab: Spectrometer | None, force: bool) -> None:
    """Refuse a shape that is ruined, and warn of one that loses less, or is off the clock of an unknown console."""
    played = f"as played on {grid.points} points, the shape loses {loss:.1e} of fidelity"
    if loss > _RUINOUS_LOSS and not force:
        raise ValueError(f"{played}; give more points or none, or design with spectrometer=, or else pass force=True")
    if not (lab or is_on_clock(grid.step, CONSOLES)):
        warnings.warn(
            f"steps of {1e9 * grid.step:.6g} ns are not on the clock of a console (at least 200 ns, in multiples of "
            f"50 ns), and may be refused, or changed unseen: {played}",
            AccuracyWarning if loss > MAX_LOSS else UserWarning,
            stacklevel=4,
        )
    elif loss > MAX_LOSS:
        check.warn(f"{played}, more than {MAX_LOSS:g}", stacklevel=4)


def _require_playable(sequence: Sequence, lab: Spectrometer) -> None:
    faults = lab.faults(sequence)
    if faults:
        raise ValueError(f"the spectrometer cannot play this sequence: {'; '.join(faults)}")


def _for_spectrometer(sequence: Sequence, points: int | None, lab: Spectrometer, loss: Loss) -> _SampledPulse:
    """Sample on the spectrometer's clock, and round to its resolution."""
    grid, waveform, _, _ = _resampled(sequence, points, [lab], loss)
    clipped_hz = np.minimum(np.abs(waveform), lab._most_hz)
    played = lab.rounded(from_waveform(clipped_hz, np.angle(waveform), grid.step))
    _require_playable(played, replace(lab, dead_time=0, max_energy=None))  # Those were checked on each gate.
    _, amplitudes_hz, phases, _ = pulse_table(played)
    waveform = amplitudes_hz * np.exp(1j * phases)
    return _SampledPulse(grid, waveform, loss(waveform, grid.step))


def _file_text(waveform: Array, export: Export, sense: int, title: str) -> str:
    amplitudes = np.abs(waveform) / (export.peak_hz or 1)
    degrees = np.degrees(sense * np.angle(waveform)).round(6) % 360  # rounded first, so that none is written as 360
    if export.format == "bruker":
        return formats.format_bruker(amplitudes, degrees, sense, title, advice=str(export))
    text = formats.format_varian(amplitudes, degrees, sense, title, advice=str(export))
    rows = len(re.findall("(?m)^[^#]", text))
    if rows >= formats.INOVA_WORDS:
        warnings.warn(
            f"the shape has {rows:,} rows, but an Inova has {formats.INOVA_WORDS:,} words of waveform memory for all "
            "its shapes, and aborts past that; give fewer points=, or export the pulses singly",
            stacklevel=4,
        )
    return text


def _judge_energy(energy: float, lab: Any, force: bool) -> None:
    limit = RISKY_ENERGY if lab is None else check.instance("spectrometer", lab, Spectrometer)._most_energy
    if energy > _GATES_IN_A_SHAPE * limit and not force:
        raise ValueError(
            f"the RF energy is {energy:.2g} Hz²·s, over {_GATES_IN_A_SHAPE} times the limit of {limit:.2g}, and may "
            "harm the probe; export the gates singly or, if your probe can bear it, pass force=True"
        )
    if lab is None and energy > limit:
        message = f"the RF energy is {energy:.2g} Hz²·s; above {limit:g} it may harm a probe"
        warnings.warn(f"{message}, so check it against yours, or design with spectrometer=", stacklevel=4)


def _delay_on_clock(delay: float, lab: Spectrometer, system: SpinSystem | None) -> tuple[float, float]:
    """The nearest delay that can be programmed, and the fidelity that the change loses."""
    if lab._is_on_clock(delay):
        return delay, 0.0
    played = lab._delay_on_clock(delay)
    return played, Loss(Sequence([Delay(delay)]), system)(np.zeros(1), played)


def _spectrometer_of(sequence: Any) -> Spectrometer | None:
    """The one that a `Design` was made for."""
    stored = isinstance(sequence, Design) and sequence.report.settings.get("spectrometer")
    return Spectrometer(**stored) if stored else None


def _shape(
    sequence: Sequence,
    path: PathLike,
    system: SpinSystem | None,
    lab: Any,
    format: str,
    points: int | None,
    title: str | None,
    sense: int,
    force: bool,
) -> tuple[Export, str]:
    """Return what to set for one channel, and the text of its file."""
    require_finite_pulses(sequence)
    _judge_energy(sequence.energy, lab, force)
    delay_before = delay_after = 0.0
    if lab is None:
        grid, waveform, loss, loss_at_inova_resolution = _for_any_console(sequence, points, Loss(sequence, system))
    else:
        _require_playable(sequence, replace(lab, clock=None, min_step=0))  # what resampling cannot mend
        if not any(isinstance(step, Pulse) for step in sequence):
            raise ValueError("the sequence has no RF; program it as a delay")
        delay_before, sequence, delay_after = split_delays(sequence)
        grid, waveform, loss, loss_at_inova_resolution = _for_spectrometer(
            sequence, points, lab, Loss(sequence, system)
        )
        delay_before, loss_before = _delay_on_clock(delay_before, lab, system)
        delay_after, loss_after = _delay_on_clock(delay_after, lab, system)
        loss = min(1.0, (loss**0.5 + loss_before**0.5 + loss_after**0.5) ** 2) if loss_before or loss_after else loss
    _judge(grid, loss, lab, force)

    # The user's own number is without the rounding of points × step.
    duration = sequence.duration if math.isclose(grid.duration, sequence.duration, rel_tol=1e-12) else grid.duration
    export = Export(duration, (lab and lab.peak_hz) or float(np.abs(waveform).max()), grid.points, loss)
    export.loss_at_inova_resolution = loss_at_inova_resolution
    export.delay_before = delay_before
    export.delay_after = delay_after
    export.format = format
    export.file_name = as_path(path).name
    if system:
        export.carrier = carrier_in_words(system)
    return export, _file_text(waveform, export, sense, export.file_name if title is None else title)


def write_shape(
    sequence: Sequence,
    path: PathLike | Mapping[str, PathLike],
    format: str | None = None,
    *,
    system: SpinSystem | None = None,
    points: int | None = None,
    title: str | None = None,
    spectrometer: Spectrometer | Mapping[str, Spectrometer] | None = None,
    negate_phases: bool = False,
    force: bool = False,
) -> Any:
    """Write a Bruker or Varian shape file, and return what to set, with lines for a pulse program.

    Phases are written in the vendor's sense, which is φ for Varian and -φ for Bruker, where::

        H_rf = 2π a (X cos φ + Y sin φ)

    A sequence that fits an even grid on the clock is written as it is. Any other is averaged onto a grid that is fine
    enough to lose under 1e-4 of fidelity.

    Parameters
    ----------
    sequence : Sequence or Design
        Finite pulses and delays. For two channels, drives on the controls of a molecule's ``to_system()``.
    path : str, path, or mapping from nuclei to such
        The file to write. Its folder must exist. An existing file is replaced atomically. For two channels, give one
        for each, with the observed nucleus first: ``{"1H": "h.shape", "13C": "c.shape"}``.
    format : {"bruker", "varian"}, optional
        The vendor's format. By default it is Varian's for a name that ends in ``.RF``, and otherwise Bruker's.
    system : SpinSystem, optional
        The molecule on which the loss is simulated. By default it is simulated on test spins, whose shifts reach at
        least ±25 kHz.
    points : int, optional
        The number of equal steps, at most 131,072. By default it is chosen.
    title : str, optional
        The title in the file's header. By default it is the file's name.
    spectrometer : Spectrometer, optional
        With one, the shape is on its clock, at its full scale and rounded to its resolution, and the delays at either
        end are left to the pulse program. Without one, the shape is on a clock of 50 ns if it can be.
        Two channels may each have their own, in a mapping from the nuclei. By default, a `Design` gets the one that it
        was made for.
    negate_phases : bool
        Write the phases opposite to the vendor's sense, for a console that counts the other way. The file says which
        sense it holds.
    force : bool
        Write the shape even if it loses over 0.01 of fidelity, or has over three times the energy that one gate may
        have. Without a spectrometer, that limit is 1e6 Hz²·s.

    Returns
    -------
    Export
        What to set. It unpacks as ``(duration, peak_hz, points, loss)``, in s and Hz. It also has ``delay_before``
        and ``delay_after`` in s, ``loss_at_inova_resolution``, and the text ``pulse_program``. For two
        channels it is a dictionary of those by nucleus, whose own ``pulse_program`` plays them together.

    Raises
    ------
    ValueError
        If the sequence has ideal rotations or breaks a limit of the spectrometer, if no grid is fine enough, or
        if it needs `force`.

    Warns
    -----
    AccuracyWarning
        If the shape as played loses more than 1e-4 of fidelity, as it may on a grid chosen with `points`.
    UserWarning
        Without a spectrometer, if the shape is off the clock of 50 ns or its energy is above 1e6 Hz²·s. Also if a
        Varian shape is too long for an Inova's memory.

    Examples
    --------
    >>> import tempfile
    >>> pulse = Sequence([Pulse(10e-6, 5e3), Pulse(10e-6, 10e3, phase=1.0)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export = write_shape(pulse, f"{folder}/pulse.RF", "varian")
    >>> export.duration, round(export.peak_hz), export.points
    (2e-05, 10000, 2)
    """
    files = path.values() if isinstance(path, Mapping) else [path]
    is_named_varian = any(as_path(each).suffix.lower() == ".rf" for each in files)
    if format == "bruker" and is_named_varian:
        warnings.warn(
            "a name that ends in .RF is that of a Varian shape, but this one is in Bruker's format", stacklevel=2
        )
    format = ("varian" if is_named_varian else "bruker") if format is None else format
    sense = formats.VENDOR_SENSE[check.one_of("format", format, formats.VENDOR_SENSE)]
    shape = partial(
        _shape,
        format=format,
        points=None if points is None else check.integer("points", points, 1, MAX_POINTS),
        title=None if title is None else check.instance("title", title, str),
        sense=-sense if check.instance("negate_phases", negate_phases, bool) else sense,
        force=check.instance("force", force, bool),
    )
    spectrometer = _spectrometer_of(sequence) if spectrometer is None else spectrometer
    sequence = as_sequence(sequence)
    system = None if system is None else require_molecule(system)
    if not isinstance(path, Mapping):
        export, text = shape(sequence, path, system, spectrometer)
        write_atomically(path, text)
        return export

    if len(path) != 2 or len({name_on_console(as_path(each).name).casefold() for each in path.values()}) != 2:
        expected = "one file, or a mapping from two nuclei to two different files, which a console tells by name alone"
        raise check.refuse("path", expected, path)
    labs = spectrometer if isinstance(spectrometer, Mapping) else dict.fromkeys(path, spectrometer)
    check.known_keys(labs, path, "channel")
    exports = Exports()
    texts = {}
    for nucleus, pulses in channels_of(sequence, list(path)).items():
        molecule = system and replace(system, driven=nucleus, decoupled=())
        exports[nucleus], texts[nucleus] = shape(pulses, path[nucleus], molecule, labs.get(nucleus))
    first, second = [(each.delay_before, each.duration, each.delay_after) for each in exports.values()]
    if not np.allclose(first, second, rtol=1e-12, atol=0):
        raise ValueError("the two shapes would not begin and end together; give points=, and one clock for both")
    write_all({path[nucleus]: text for nucleus, text in texts.items()})
    return exports


def read_shape(path: PathLike, duration: float, peak_hz: float, *, negate_phases: bool = False) -> Sequence:
    """Read the pulse in a Bruker or Varian shape file.

    Phases are read in the vendor's sense, unless the file says that it holds the opposite one. A Bruker file from
    dfs-control 1.0 or 1.1 holds the opposite sense without saying so. It is read as the pulse that was designed.

    Parameters
    ----------
    path : str or path
        The shape file. Its vendor is told from its content.
    duration : float
        The time for which the whole shape is played, in s.
    peak_hz : float
        The RF amplitude at full scale, in Hz. Full scale is 100 in a Bruker file. In a Varian file it is 1023, unless
        a row of zero duration sets it.
    negate_phases : bool
        Read the phases opposite to the vendor's sense, whatever the file says.

    Returns
    -------
    Sequence
        One `Pulse` for each row that takes time.

    Raises
    ------
    ValueError
        If the file is missing or is no RF shape. The message names the file, the place and the cause.

    Warns
    -----
    UserWarning
        If an amplitude is past full scale, if the file may be of another kind, or if it is a Bruker file from
        dfs-control 1.0 or 1.1.

    Examples
    --------
    >>> import tempfile
    >>> pulse = Sequence([Pulse(10e-6, 5e3), Pulse(10e-6, 10e3)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export = write_shape(pulse, f"{folder}/pulse.bruker")
    ...     read_back = read_shape(f"{folder}/pulse.bruker", export.duration, export.peak_hz)
    >>> [round(step.amplitude_hz) for step in read_back]
    [5000, 10000]
    """
    duration = check.positive("duration", duration)
    peak_hz = check.non_negative("peak_hz", peak_hz)
    check.instance("negate_phases", negate_phases, bool)
    with place(path):
        text, _ = read_text(path, MAX_MEGABYTES, formats.WHAT_WE_READ)
        is_bruker = formats.is_bruker(text)
        shape = formats.parse_bruker(text) if is_bruker else formats.parse_varian(text, as_path(path).suffix)

    vendor_sense = formats.VENDOR_SENSE["bruker" if is_bruker else "varian"]
    sense = -vendor_sense if negate_phases else shape.stated_sense or vendor_sense
    if shape.origin.lower() == "dfs-control" and not (negate_phases or shape.stated_sense):  # Releases 1.0 and 1.1.
        sense = 1
        shape.remarks.append(_MIRRORED_WARNING)
    for remark in shape.remarks:
        warnings.warn(f"{path}: {remark}", stacklevel=2)
    durations = shape.lengths * (duration / shape.lengths.sum())
    rows = np.transpose([durations, shape.amplitudes * peak_hz, sense * np.radians(shape.degrees)])
    return Sequence(Pulse(*row) for row in rows.tolist())
