"""Text and HTML for showing values in a notebook cell. It takes plain strings and numbers, and escapes all text."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

_WIDTH = 600  # of a sequence's diagram, in pixels
_HEIGHT = 60  # of a sequence's diagram, in pixels
_LONGEST_BAR = 300  # in a table with bars, in pixels
_SI_PREFIXES = (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9))  # largest first
_ROUNDS_TO_ONE = 0.99995  # the smallest number that four significant digits show as 1


def si_prefix(value: float) -> tuple[str, float]:
    """The SI prefix that suits a number, and its factor."""
    return next(((prefix, scale) for prefix, scale in _SI_PREFIXES if abs(value) >= _ROUNDS_TO_ONE * scale), ("", 1.0))


def quantity(value: float, unit: str, digits: int | None = None) -> str:
    """A number with the SI prefix that suits it. It has four significant digits, unless fewer `digits` are given.

    >>> quantity(2.5e-5, "s"), quantity(20e3, "Hz")
    ('25 µs', '20 kHz')
    >>> quantity(0.1137, "s", digits=2)
    '110 ms'
    """
    if digits:
        value = float(f"{value:.{digits}g}")
    prefix, scale = si_prefix(value)
    return f"{value / scale:.4g} {prefix}{unit}"


def paragraph_html(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def section_html(title: str, *parts: str) -> str:
    return f"<h2>{escape(title)}</h2>\n" + "\n".join(parts)


def figure_html(figure: Any, description: str) -> str:
    """A matplotlib figure as a PNG image that is embedded in the page."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def table_html(caption: str, rows: list[list[str]]) -> str:
    """A table in which the first entry of each row is its heading."""
    body = []
    for heading, *entries in rows:
        cells = "".join(f"<td>{escape(entry)}</td>" for entry in entries)
        body.append(f"<tr><th>{escape(heading)}</th>{cells}</tr>")
    return f"{paragraph_html(caption)}<table>{''.join(body)}</table>"


def summary_html(title: str, fields: dict[str, str]) -> str:
    """A table of two columns: names and their values."""
    return table_html(title, [[name, value] for name, value in fields.items()])


def bars_html(caption: str, fields: dict[str, str], lengths: Iterable[float]) -> str:
    """A table with a bar beside each row, of a length from 0 to 1."""
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td>"
        f'<td><div style="background:#0072B2;height:1em;width:{length * _LONGEST_BAR:.0f}px"></div></td></tr>'
        for (name, value), length in zip(fields.items(), lengths, strict=True)
    )
    return f"{paragraph_html(caption)}<table>{''.join(rows)}</table>"


def _column(place: float) -> int:
    """The column of pixels at a place from 0 to 1 along the diagram."""
    pixels = round(place * (_WIDTH - 1), 3)  # so that the last digits do not decide between two columns
    return min(round(pixels), _WIDTH - 1)


def _bars_path(bars: Iterable[tuple[float, float, float]]) -> str:
    """SVG path commands along the top of the bars. Where several share a column of pixels, the tallest is drawn."""
    heights = [0] * _WIDTH
    for start, end, height in bars:
        for x in range(_column(start), _column(end) + 1):
            heights[x] = max(heights[x], round(_HEIGHT * height))
    corners = [x for x in range(_WIDTH) if x == 0 or heights[x] != heights[x - 1]]
    return "".join(f"H{x}V{_HEIGHT - heights[x]}" for x in corners)


def _lines_path(lines: Iterable[tuple[float, float]]) -> str:
    """SVG path commands for vertical lines. Where several share a column of pixels, the tallest is drawn."""
    heights: dict[int, int] = {}
    for place, height in lines:
        x = _column(place)
        heights[x] = max(heights.get(x, 0), round(_HEIGHT * height))
    return "".join(f"M{x} {_HEIGHT}v-{height}" for x, height in heights.items())


def diagram_html(caption: str, bars: Iterable[tuple[float, float, float]], lines: Iterable[tuple[float, float]]) -> str:
    """An SVG diagram of bars (start, end, height) and vertical lines (place, height), with all numbers from 0 to 1."""
    outline = _bars_path(bars)
    strokes = _lines_path(lines)
    return (
        f"{paragraph_html(caption)}"
        f'<svg width="{_WIDTH + 4}" height="{_HEIGHT + 4}" viewBox="-2 -2 {_WIDTH + 4} {_HEIGHT + 4}" role="img" '
        'aria-label="RF amplitude against time; lines are ideal rotations">'
        f'<path d="M0 {_HEIGHT}{outline}H{_WIDTH}V{_HEIGHT}z" fill="#0072B2"/>'
        f'<path d="M0 {_HEIGHT}H{_WIDTH}{strokes}" stroke="currentColor" stroke-width="1.5" fill="none"/></svg>'
    )
