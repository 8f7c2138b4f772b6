"""What to set on a console for a written shape, in words and as lines for its pulse program.

The facts about the consoles, with their sources, are in docs/console.md.
"""

from __future__ import annotations

import re
from html import escape
from typing import NamedTuple

from dfs_control.nmr.spins import SpinSystem

# In s, by the number of channels: WFG_START_DELAY, and WFG3_START_DELAY, as simshaped_pulse sets up three channels.
_INOVA_HIDDEN_BEFORE = {1: 1.7e-6, 2: 4.2e-6}
_INOVA_HIDDEN_AFTER = 0.5e-6  # s; WFG_STOP_DELAY and WFG3_STOP_DELAY
# For each channel: the prefix of our variables, that of VnmrJ's statements, the hard pulse, and the carrier.
_VNMRJ_CHANNELS = (("shape", "obs", "tpwr", "pw90", "tof"), ("second", "dec", "pwxlvl", "pwx", "dof"))
_INOVA_POWER_CALL = 0.5e-6  # s; each of obspower and obspwrf takes so long
_COARSE_DB = (-16, 63)  # the attenuator's range; VNMRS clips a lower value without a word
_BRUKER_SWITCH = 4e-6  # s; the usual delay in which a pulse program changes the power
_CAUTION = "These lines have not run on a console. Check them, and the power against your probe's limit."


def _microseconds(time: float) -> str:
    """Write a time in seconds as microseconds in plain decimals, which both vendors' languages read."""
    return f"{1e6 * time:.6f}".rstrip("0").rstrip(".")


def _plain_name(file_name: str) -> str:
    """Replace every character that could have a meaning in a string, in a comment or in a console's paths."""
    return re.sub(r"[^A-Za-z0-9_.+-]", "_", file_name)


def name_on_console(file_name: str) -> str:
    """The name by which a VnmrJ sequence calls a shape. Both vendors keep all their shapes in one folder."""
    return _plain_name(re.sub(r"(?i)\.RF$", "", file_name))


def carrier_in_words(system: SpinSystem) -> str:
    spin = system.driven_spins[0]
    label = _plain_name(system.labels[spin])
    return f"{-system.shifts_hz[spin] + 0:+.2f} Hz from the shift of {label}, where + is higher ppm"


class _Settings(NamedTuple):
    """The four values that an Export unpacks to. A NamedTuple itself can have no further attributes."""

    duration: float
    peak_hz: float
    points: int
    loss: float


class Export(_Settings):
    """What to set on the spectrometer for a written shape, and the fidelity that it loses as played.

    `write_shape` returns one. It unpacks as ``(duration, peak_hz, points, loss)``, and prints as advice in words.

    Attributes
    ----------
    duration : float
        The duration to set, in s.
    peak_hz : float
        The RF amplitude to set for the shape's full scale, in Hz.
    points : int
        The number of equal steps in the shape.
    loss : float
        1 - F between the sequence and the shape as played. If it was written without a spectrometer, this leaves out
        the resolution of amplitude and phase.
    delay_before, delay_after : float
        The times without RF that the pulse program must leave around the shape, in s.
    loss_at_inova_resolution : float or None
        The loss at the resolution of an Inova, the coarsest console that we know. None if a spectrometer was given.
    format : str
        ``"bruker"`` or ``"varian"``.
    file_name : str
        The name of the shape file, without its folder.
    carrier : str
        Where the carrier must be, in words.

    Examples
    --------
    >>> print(Export(duration=1e-3, peak_hz=10e3, points=100, loss=0.0))
    Set the duration to 1000 us and full scale to 10000 Hz (the power of a 25 us hard 90 degree pulse)
    """

    delay_before: float = 0.0
    delay_after: float = 0.0
    loss_at_inova_resolution: float | None = None
    format: str = "bruker"
    file_name: str = "shape"
    carrier: str = "at the frequency from which the design counts its shifts"

    @property
    def pulse_program(self) -> str:
        """Lines to paste into a Bruker pulse program or a VnmrJ sequence, whichever the shape was written for."""
        return _program([self])

    def __str__(self) -> str:
        text = f"Set the duration to {self.duration * 1e6:.10g} us and full scale to {self.peak_hz:.10g} Hz"
        if self.peak_hz:
            text += f" (the power of a {0.25e6 / self.peak_hz:.6g} us hard 90 degree pulse)"
        if self.delay_before or self.delay_after:
            before_us = 1e6 * self.delay_before
            after_us = 1e6 * self.delay_after
            text += f". Leave {before_us:.10g} us without RF before it and {after_us:.10g} us after"
        if self.loss_at_inova_resolution is not None:
            text += (
                f". Its loss of {self.loss:.1g} leaves out the console's resolution; "
                f"at an Inova's it is {self.loss_at_inova_resolution:.1g}"
            )
        return text

    def __repr__(self) -> str:
        further = {name: getattr(self, name) for name in ("delay_before", "delay_after", "loss_at_inova_resolution")}
        shown = "".join(f", {name}={value!r}" for name, value in further.items() if value)
        return super().__repr__().removesuffix(")") + shown + ")"

    def _repr_html_(self) -> str:
        return f"<p>{escape(str(self))}.</p><pre>{escape(self.pulse_program)}</pre>"


class Exports(dict[str, Export]):
    """What to set for each of two channels, by nucleus. The first is the observed one."""

    @property
    def pulse_program(self) -> str:
        """Lines that play the two shapes together."""
        return _program(list(self.values()))

    def __str__(self) -> str:
        return ".\n".join(f"{nucleus}: {export}" for nucleus, export in self.items())

    _repr_html_ = Export._repr_html_


def _program(exports: list[Export]) -> str:
    return "\n".join(_bruker_lines(exports) if exports[0].format == "bruker" else _vnmrj_lines(exports))


def _bruker_lines(exports: list[Export]) -> list[str]:
    """A hard 90° pulse of p1 µs has the amplitude 250000 / p1 Hz, and power goes as the square of the amplitude."""
    lines = [
        f"; {_CAUTION}",
        "; For TopSpin 3 or later. TopSpin 2 has neither sp40 nor spw40, so it cannot compile them.",
    ]
    pulses = []
    for channel, (export, hard) in enumerate(zip(exports, ("p1", "p3"), strict=False), 1):
        n = 39 + channel
        ratio = f"({export.peak_hz:.4f}*{hard}/250000.0)"
        lines += [
            f"; Copy the shape to wave/user/{_plain_name(export.file_name)}, and set spnam{n} to that name.",
            f"; Set the carrier, o{channel}, {export.carrier}.",
            f"; Among the definitions, where {hard} at plw{channel} is your hard 90 degree pulse on f{channel}:",
            f'"p{n}={_microseconds(export.duration)}u"',
            f'"spw{n}=plw{channel}*{ratio}*{ratio}"',
            f'"spoffs{n}=0"',
            f'"spoal{n}=0.5"',
        ]
        pulses.append(f"(p{n}:sp{n} ph1):f{channel}")
    before = exports[0].delay_before
    after = exports[0].delay_after
    hard_powers = " ".join(f"pl{channel}:f{channel}" for channel in range(1, len(exports) + 1))
    overrun = [f"; That is {_microseconds(_BRUKER_SWITCH)} us more than the gate: take it out of the next delay."]
    return [
        *lines,
        "; In the sequence, with ph1=0. The last line goes back to the hard pulse's power, so add no delay for that.",
        *([f"  {_microseconds(before)}u"] if before else []),
        f"  {pulses[0]}" if len(pulses) == 1 else f"  (center {' '.join(pulses)} )",
        f"  {_microseconds(after or _BRUKER_SWITCH)}u {hard_powers}",
        *([] if after else overrun),
    ]


def _shaped_pulse_call(names: list[str], duration: float, before: float, after: float) -> str:
    """Return VnmrJ's statement that plays shapes between two delays. Times are in s; a negative one becomes zero."""
    width, rof1, rof2 = (f"{_microseconds(max(0.0, time))}e-6" for time in (duration, before, after))
    arguments = [*(f'"{name}"' for name in names), *[width] * len(names), *["zero"] * len(names), rof1, rof2]
    return f"{'sim' * (len(names) - 1)}shaped_pulse({', '.join(arguments)});"


def _vnmrj_lines(exports: list[Export]) -> list[str]:
    """Some consoles truncate the coarse power to whole decibels, so we round it up. The fine power does the rest."""
    names = [name_on_console(export.file_name) for export in exports]
    declarations = []
    guards = []
    powers = []
    hard_powers = []
    lowest, highest = _COARSE_DB
    for export, name, (ours, channel, level, hard, offset) in zip(exports, names, _VNMRJ_CHANNELS, strict=False):
        decibels = (
            f'getval("{level}") + 20.0*log10(4.0*{export.peak_hz:.4f}*getval("{hard}"))' if export.peak_hz else "0.0"
        )
        declarations += [
            f"/* Copy the shape to shapelib/{name}.RF. Set the carrier, {offset}, {export.carrier}. */",
            f"/* Among the declarations, where {hard} at {level} and full fine power is your hard 90 degree pulse: */",
            f"double {ours}_db = {decibels};",
            f"double {ours}_coarse = ceil({ours}_db);",
            f"double {ours}_fine = floor(4095.0*pow(10.0, ({ours}_db - {ours}_coarse)/20.0) + 0.5);",
        ]
        guards += _stop_if(f"{ours}_coarse < {lowest} || {ours}_coarse > {highest}", "power is out of range")
        powers += [f"{channel}power({ours}_coarse);", f"{channel}pwrf({ours}_fine);"]
        hard_powers += [f'{channel}power(getval("{level}"));', f"{channel}pwrf(4095.0);"]
    first = exports[0]
    hidden_before = _INOVA_HIDDEN_BEFORE[len(exports)] + len(powers) * _INOVA_POWER_CALL
    hidden_after = _INOVA_HIDDEN_AFTER + len(powers) * _INOVA_POWER_CALL
    inova_before = first.delay_before - hidden_before
    inova_after = first.delay_after - hidden_after
    overrun_comments = [
        f"/* That is {_microseconds(-time)} us too long {side} the shape: take it out of the neighbouring delay. */"
        for time, side in ((inova_before, "before"), (inova_after, "after"))
        if round(time, 12) < 0
    ]
    return [
        f"/* {_CAUTION} */",
        "/* For a VNMRS, or an Inova with a waveform generator. */",
        *declarations,
        "/* In the sequence. It sets the power and sets it back, so add no delay for that. */",
        *guards,
        *powers,
        "#ifdef NVPSG /* VNMRS */",
        _shaped_pulse_call(names, first.duration, first.delay_before, first.delay_after),
        f"#else /* An Inova adds {_microseconds(hidden_before)} us before and {_microseconds(hidden_after)} us after, "
        "with the power calls. */",
        *_stop_if(" || ".join(f"rfwg[{k}] != 'y'" for k in range(len(exports))), "timing needs a waveform generator"),
        _shaped_pulse_call(names, first.duration, inova_before, inova_after),
        *overrun_comments,
        "#endif",
        *hard_powers,
    ]


def _stop_if(condition: str, cause: str) -> list[str]:
    return [f"if ({condition})", f'  {{ text_error("The shape\'s {cause}."); psg_abort(1); }}']
