"""HTML for showing values in a notebook cell. It takes plain strings and numbers, and escapes all text."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable
from html import escape
from itertools import zip_longest
from typing import Any

import numpy as np

from dfs_control.model.checks import Array

_WIDTH = 600  # of a sequence's diagram, in pixels
_HEIGHT = 60  # of a sequence's diagram, in pixels
_LONGEST_BAR = 300  # in a table with bars, in pixels


def paragraph_html(*texts: str) -> str:
    """A paragraph for each text that is not empty."""
    return "\n".join(f"<p>{escape(text)}</p>" for text in texts if text)


def figure_html(figure: Any, description: str) -> str:
    """A matplotlib figure as a PNG image that is embedded in the page."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def table_html(caption: str, rows: Iterable[Iterable[str]], bars: Iterable[float] = ()) -> str:
    """A table in which the first entry of each row is its heading. Beside each may stand a bar, from 0 to 1 long."""
    body = ""
    for (heading, *entries), bar in zip_longest(rows, bars):
        cells = [escape(entry) for entry in entries]
        if bar is not None:
            cells.append(f'<div style="background:#0072B2;height:1em;width:{bar * _LONGEST_BAR:.0f}px"></div>')
        body += f"<tr><th>{escape(heading)}</th><td>{'</td><td>'.join(cells)}</td></tr>"
    return f"{paragraph_html(caption)}<table>{body}</table>"


class Summarised:
    """A value that shows its `_summary`: in one line as text, and as a table in a notebook."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(map(' '.join, self._summary().items()))}>"

    def _repr_html_(self) -> str:
        return table_html(type(self).__name__, self._summary().items())


def _heights(bars: Iterable[tuple[float, float, float]]) -> Array:
    """The tallest of the bars in each column of pixels."""
    heights = np.zeros(_WIDTH, int)
    for *ends, height in bars:
        # Rounding twice keeps the last digits from deciding between two columns.
        first, last = (round(round(place * (_WIDTH - 1), 3)) for place in ends)
        heights[first : last + 1] = np.maximum(heights[first : last + 1], round(_HEIGHT * height))
    return heights


def diagram_html(
    caption: str, bars: Iterable[tuple[float, float, float]], lines: Iterable[tuple[float, float, float]]
) -> str:
    """An SVG diagram of shaded bars and of lines. Each is a start, an end and a height, all from 0 to 1."""
    tops = _HEIGHT - _heights(bars)
    outline = "".join(f"H{x}V{tops[x]}" for x in np.flatnonzero(np.diff(tops, prepend=-1)))
    strokes = "".join(f"M{x} {_HEIGHT}v-{height}" for x, height in enumerate(_heights(lines)) if height)
    return (
        f"{paragraph_html(caption)}"
        f'<svg width="{_WIDTH + 4}" height="{_HEIGHT + 4}" viewBox="-2 -2 {_WIDTH + 4} {_HEIGHT + 4}" role="img" '
        'aria-label="RF amplitude against time; lines are ideal rotations">'
        f'<path d="M0 {_HEIGHT}{outline}H{_WIDTH}V{_HEIGHT}z" fill="#0072B2"/>'
        f'<path d="M0 {_HEIGHT}H{_WIDTH}{strokes}" stroke="currentColor" stroke-width="1.5" fill="none"/></svg>'
    )
