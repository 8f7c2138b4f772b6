"""What to set on a console for a written shape, in words and as lines for its pulse program.

The facts about the consoles, with their sources, are in docs/console.md.
"""

import re
from html import escape
from typing import Any, NamedTuple

import jinja2
import numpy as np

from dfs_control.nmr.spins import SpinSystem

# In s, by the number of channels: WFG_START_DELAY, and WFG3_START_DELAY, as simshaped_pulse sets up three channels.
_INOVA_HIDDEN_BEFORE = {1: 1.7e-6, 2: 4.2e-6}
_INOVA_HIDDEN_AFTER = 0.5e-6  # s; WFG_STOP_DELAY and WFG3_STOP_DELAY
_INOVA_POWER_CALLS = 1e-6  # s; obspower and obspwrf together, which each channel calls before and after its shape
_BRUKER_SWITCH = 4e-6  # s; the usual delay in which a pulse program changes the power


def _microseconds(time: float) -> str:
    """Write a time in seconds as microseconds in plain decimals, which both vendors' languages read."""
    return f"{1e6 * time:.6f}".rstrip("0").rstrip(".")


def _plain_name(file_name: str) -> str:
    """Replace every character that could have a meaning in a string, in a comment or in a console's paths."""
    return re.sub(r"[^A-Za-z0-9_.+-]", "_", file_name)


def _header_text(text: str) -> str:
    """Make a user's text one short line of ASCII that can start no key and no comment."""
    return re.sub(r"(?:[^!-~]|[#$=])+", " ", text).strip()[:70]


def name_on_console(file_name: str) -> str:
    """The name by which a VnmrJ sequence calls a shape. Both vendors keep all their shapes in one folder."""
    return _plain_name(re.sub(r"(?i)\.RF$", "", file_name))


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(
    us=_microseconds, plain_name=_plain_name, name_on_console=name_on_console, header_text=_header_text
)


def render(template: str, **values: Any) -> str:
    """Fill in a file of the folder `templates`. Any text of the user's goes through one of the filters there."""
    return _TEMPLATES.get_template(f"{template}.jinja").render(values, zip=zip)


def carrier_in_words(system: SpinSystem) -> str:
    """Say where the carrier is, from the first driven spin."""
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
        return _program(self).rstrip()

    def __str__(self) -> str:
        return render("advice", export=self, hard_pulse_us=self.peak_hz and 0.25e6 / self.peak_hz)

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
        return _program(*self.values()).rstrip()

    def __str__(self) -> str:
        return ".\n".join(f"{nucleus}: {export}" for nucleus, export in self.items())

    _repr_html_ = Export._repr_html_


def _program(*exports: Export) -> str:
    """Return the lines that play one shape, or two together."""
    first = exports[0]
    if first.format == "bruker":
        return render("bruker_program", exports=exports, switch_time=_BRUKER_SWITCH)
    # Each array has a time in s before the shape, and one after it.
    hidden = np.array([_INOVA_HIDDEN_BEFORE[len(exports)], _INOVA_HIDDEN_AFTER]) + len(exports) * _INOVA_POWER_CALLS
    spare = [first.delay_before, first.delay_after] - hidden
    return render(
        "vnmrj_program", exports=exports, hidden=hidden, inova_delays=spare.clip(0), overruns=-spare.round(12)
    )
