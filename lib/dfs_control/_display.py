"""Text and HTML for values in a notebook cell. It needs no plotting library, and escapes all users' text."""

from collections import Counter
from html import escape
from itertools import accumulate
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .sequences import Sequence
    from .spins import SpinSystem

_WIDTH, _HEIGHT = 600, 60


def quantity(value: float, unit: str) -> str:
    """A number with the SI prefix that suits it.

    >>> quantity(2.5e-5, "s"), quantity(20e3, "Hz")
    ('25 µs', '20 kHz')
    """
    for prefix, scale in (("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9)):
        if abs(value) >= 0.99995 * scale:
            return f"{value / scale:.4g} {prefix}{unit}"
    return f"{value:.4g} {unit}"


def _table(caption: str, rows: list[list[str]]) -> str:
    body = "".join(
        f"<tr><th>{escape(head)}</th>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>"
        for head, *cells in rows
    )
    return f"<p>{escape(caption)}</p><table>{body}</table>"


def summary_html(title: str, fields: dict[str, str]) -> str:
    return _table(title, [[name, value] for name, value in fields.items()])


def system_html(system: "SpinSystem") -> str:
    rows = [["Hz", *system.labels]]
    for k, label in enumerate(system.labels):
        couplings = [f"{system.couplings_hz.get((other, k), 0):g}" for other in range(k)]
        rows.append([label, *couplings, f"{system.shifts_hz[k]:.7g}", *[""] * (system.spins - k - 1)])
    name = system.name or "Spin system"
    return _table(f"{name}: shifts from the carrier on the diagonal, {system.coupling} couplings below it", rows)


def sequence_summary(sequence: "Sequence") -> str:
    counts = Counter(type(step).__name__.lower() for step in sequence.steps)
    parts = [
        f"{counts[kind]} {kind}{'s' * (counts[kind] > 1)}" for kind in ("delay", "rotation", "pulse") if counts[kind]
    ]
    peak = f" up to {quantity(sequence.peak_hz, 'Hz')}" if sequence.peak_hz else ""
    return f"Sequence of {quantity(sequence.duration, 's')}: {', '.join(parts) or 'no steps'}{peak}"


def sequence_html(sequence: "Sequence") -> str:
    """The summary over a diagram of amplitude against time, one column a pixel however long the sequence is."""
    scale = (_WIDTH - 1) / (sequence.duration or 1)
    heights = [0] * _WIDTH
    marks: dict[int, int] = {}
    for step, end in zip(sequence.steps, accumulate(step.duration for step in sequence.steps), strict=True):
        first, last = round((end - step.duration) * scale), min(round(end * scale), _WIDTH - 1)
        if angle := getattr(step, "angle", 0):
            marks[last] = max(marks.get(last, 0), round(_HEIGHT * min(1, abs(angle) / 3.14159)))
        elif step.duration and (amplitude := getattr(step, "amplitude_hz", 0)):
            for x in range(first, last + 1):
                heights[x] = max(heights[x], round(_HEIGHT * amplitude / sequence.peak_hz))
    outline = "".join(f"H{x}V{_HEIGHT - h}" for x, h in enumerate(heights) if not x or h != heights[x - 1])
    lines = "".join(f"M{x} {_HEIGHT}v-{height}" for x, height in marks.items())
    return (
        f"<p>{escape(sequence_summary(sequence))}</p>"
        f'<svg width="{_WIDTH + 4}" height="{_HEIGHT + 4}" viewBox="-2 -2 {_WIDTH + 4} {_HEIGHT + 4}" role="img" '
        'aria-label="RF amplitude against time; lines are ideal rotations">'
        f'<path d="M0 {_HEIGHT}{outline}H{_WIDTH}V{_HEIGHT}z" fill="#0072B2"/>'
        f'<path d="M0 {_HEIGHT}H{_WIDTH}{lines}" stroke="currentColor" stroke-width="1.5" fill="none"/></svg>'
    )
