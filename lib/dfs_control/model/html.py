"""Text and HTML for values in a notebook cell. It knows none of them, and escapes all text."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from typing import Any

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


def paragraph_html(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def section_html(title: str, *parts: str) -> str:
    return f"<h2>{escape(title)}</h2>\n" + "\n".join(parts)


def figure_html(figure: Any, description: str) -> str:
    """A matplotlib figure, held within the page."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}">'
    )


def table_html(caption: str, rows: list[list[str]]) -> str:
    body = "".join(
        f"<tr><th>{escape(head)}</th>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>"
        for head, *cells in rows
    )
    return f"{paragraph_html(caption)}<table>{body}</table>"


def summary_html(title: str, fields: dict[str, str]) -> str:
    return table_html(title, [[name, value] for name, value in fields.items()])


def bars_html(caption: str, fields: dict[str, str], lengths: Iterable[float]) -> str:
    """A table with a bar beside each row, of a length from 0 to 1."""
    rows = (
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td>"
        f'<td><div style="background:#0072B2;height:1em;width:{length * _WIDTH / 2:.0f}px"></div></td></tr>'
        for (name, value), length in zip(fields.items(), lengths, strict=True)
    )
    return f"{paragraph_html(caption)}<table>{''.join(rows)}</table>"


def _column(place: float) -> int:
    pixels = round(place * (_WIDTH - 1), 3)  # so that the last digits do not decide between two columns
    return min(round(pixels), _WIDTH - 1)


def diagram_html(caption: str, bars: Iterable[tuple[float, float, float]], lines: Iterable[tuple[float, float]]) -> str:
    """Bars (start, end, height) and lines (place, height), all from 0 to 1, drawn one column a pixel."""
    heights = [0] * _WIDTH
    marks: dict[int, int] = {}
    for start, end, height in bars:
        for x in range(_column(start), _column(end) + 1):
            heights[x] = max(heights[x], round(_HEIGHT * height))
    for place, height in lines:
        marks[_column(place)] = max(marks.get(_column(place), 0), round(_HEIGHT * height))
    outline = "".join(f"H{x}V{_HEIGHT - h}" for x, h in enumerate(heights) if not x or h != heights[x - 1])
    strokes = "".join(f"M{x} {_HEIGHT}v-{height}" for x, height in marks.items())
    return (
        f"{paragraph_html(caption)}"
        f'<svg width="{_WIDTH + 4}" height="{_HEIGHT + 4}" viewBox="-2 -2 {_WIDTH + 4} {_HEIGHT + 4}" role="img" '
        'aria-label="RF amplitude against time; lines are ideal rotations">'
        f'<path d="M0 {_HEIGHT}{outline}H{_WIDTH}V{_HEIGHT}z" fill="#0072B2"/>'
        f'<path d="M0 {_HEIGHT}H{_WIDTH}{strokes}" stroke="currentColor" stroke-width="1.5" fill="none"/></svg>'
    )
