"""The text of Bruker (JCAMP-DX) and Varian (.RF) shape files."""

import math
import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .text import PLAIN, place

VARIAN_FULL_SCALE, VARIAN_MAX_COUNT = 1023.0, 255
_OVERSHOOT = 1.01  # real files pass full scale by a hair
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Shape(NamedTuple):
    amplitudes: Array  # as fractions of full scale
    degrees: Array
    lengths: Array  # relative


def _numbers(words: list[str]) -> list[float]:
    for word in words:
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise ValueError(f"{word[:40]!r} is not a number" + (" with a decimal point" if "," in word else ""))
    return [float(word) for word in words]


def _fractions(amplitudes: Array, full_scale: float, lines: list[int]) -> Array:
    for i in np.flatnonzero((amplitudes < 0) | (amplitudes > _OVERSHOOT * full_scale))[:1]:
        raise ValueError(f"line {lines[i]}: the amplitude {amplitudes[i]:g} is outside 0 to {full_scale:g}")
    return amplitudes / full_scale


def is_bruker(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*##[ \t]*(JCAMP[- _]?DX|XY[ _]?POINTS|NPOINTS|DATA[ _]?TYPE)[ \t]*=", text))


def parse_bruker(text: str) -> Shape:
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    lines, key = [], ""
    for number, raw in enumerate(text.translate(PLAIN).split("\n"), 1):
        line = raw.split("$$")[0].strip()
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            key = re.sub(r"[\s_/-]", "", label).upper()
            if key == "XYPOINTS" and key in header:
                raise ValueError(f"line {number}: a second shape begins; a file may hold only one")
            header[key] = value.strip()
        elif line and key == "XYPOINTS":
            with place(f"line {number}"):
                for point in filter(str.strip, line.split(";")):
                    rows.append(_numbers(re.split(r"\s*,\s*|\s+", point.strip())))
                    lines.append(number)
                    if len(rows[-1]) != 2:
                        raise ValueError(f"expected 'amplitude, phase' with decimal points, got {line[:60]!r}")
    if "shape" not in header.get("DATATYPE", "shape").lower():
        raise ValueError(f"the DATA TYPE is {header['DATATYPE']!r}, not 'Shape Data'")
    if not rows:
        raise ValueError("there are no rows of amplitude and phase under ##XYPOINTS=")
    if "END" not in header:
        raise ValueError(f"line {lines[-1]}: the file ends without ##END, so it may be cut short")
    with place("##NPOINTS"):
        if "NPOINTS" in header and abs(_numbers([header["NPOINTS"]])[0] - len(rows)) > 1:
            raise ValueError(f"it says {header['NPOINTS']}, but there are {len(rows)} rows")
    amplitudes, degrees = np.array(rows).T
    return Shape(_fractions(amplitudes, 100, lines), degrees, np.ones(len(rows)))


def parse_varian(text: str) -> Shape:
    rows: list[list[float]] = []
    lines = []
    for number, raw in enumerate(text.translate(PLAIN).split("\n"), 1):
        if words := raw.split("#")[0].split():
            with place(
                f"line {number}" + ("" if rows else " (the file has no Bruker header, so it is read as Varian)")
            ):
                row = _numbers(words)
                if len(row) > 4:
                    raise ValueError(f"expected phase, amplitude, count and gate at most, got {len(row)} columns")
                row += [0, VARIAN_FULL_SCALE, 1, 1][len(row) :]
                if min(row[2:]) < 0 or row[2] % 1 or row[3] % 1:
                    raise ValueError(
                        f"the count and gate must be whole and not negative, got {row[2]:g} and {row[3]:g}"
                    )
            rows.append(row)
            lines.append(number)
    degrees, amplitudes, counts, gates = np.array(rows).reshape(-1, 4).T
    if not (played := counts > 0).any():
        raise ValueError("there is no row with a duration")
    fractions = _fractions(amplitudes, amplitudes[~played].max(initial=0) or VARIAN_FULL_SCALE, lines)
    return Shape((fractions * (gates % 2))[played], degrees[played], counts[played])


def _header_text(text: str) -> str:
    """Users' text as one short line of ASCII that can start no key and no comment."""
    return " ".join(re.sub(r"[^ -~]|[#$=]", " ", text).split())[:70]


def format_bruker(amplitudes: Array, degrees: Array, title: str, advice: str) -> str:
    percent = 100 * amplitudes
    integral = abs(np.mean(amplitudes * np.exp(1j * np.radians(degrees))))
    lines = [
        f"##TITLE= {_header_text(title)}",
        "##JCAMP-DX= 5.00 Bruker JCAMP library",
        "##DATA TYPE= Shape Data",
        "##ORIGIN= dfs-control",
        "##OWNER= <dfs-control>",
        f"##$SHAPE_PARAMETERS= {advice}",
        f"##MINX= {percent.min():.6E}",
        f"##MAXX= {percent.max():.6E}",
        f"##MINY= {degrees.min():.6E}",
        f"##MAXY= {degrees.max():.6E}",
        "##$SHAPE_EXMODE= None",
        "##$SHAPE_TOTROT= 0.000000E+00",
        "##$SHAPE_BWFAC= 0.000000E+00",
        f"##$SHAPE_INTEGFAC= {integral:.6E}",
        "##$SHAPE_MODE= 0",
        f"##NPOINTS= {len(percent)}",
        "##XYPOINTS= (XY..XY)",
        *(f"{a:.6f}, {phase:.6f}" for a, phase in zip(percent, degrees, strict=True)),
        "##END=",
    ]
    return "\n".join(lines) + "\n"


def format_varian(amplitudes: Array, degrees: Array, title: str, advice: str) -> str:
    lines = [f"# {_header_text(title)}", f"# {advice}", "# phase in degrees, amplitude, duration count"]
    rows = (f"{phase:11.6f} {VARIAN_FULL_SCALE * a:11.5f}" for a, phase in zip(amplitudes, degrees, strict=True))
    for row, run in groupby(rows):
        length = len(list(run))
        lines += [f"{row} {min(left, VARIAN_MAX_COUNT):5.1f}" for left in range(length, 0, -VARIAN_MAX_COUNT)]
    return "\n".join(lines) + "\n"
