"""The text of Bruker (JCAMP-DX) and Varian (.RF) shape files."""

from __future__ import annotations

import math
import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dfs_control.data.text import PLAIN, place
from dfs_control.model.checks import Array

VARIAN_FULL_SCALE, VARIAN_MAX_COUNT = 1023.0, 255
WHAT_WE_READ = "we read Bruker shapes (JCAMP-DX) and Varian .RF shapes (see docs/formats.md)"
INOVA_WORDS = 65_520  # of waveform memory, for all the shapes of an experiment; a row takes one
_HAIR, _MOST_OVERSHOOT = 1.01, 1.5  # times full scale: passed over, and read with a warning
_PATTERNS = {".dec": "decoupling pattern", ".grd": "gradient pattern"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


# A sense is +1 if a phase that grows with time is resonant with a positive shift, as in our Hamiltonian, and else -1.
VENDOR_SENSE = {"bruker": -1, "varian": 1}
_SENSE_IN_WORDS = {1: "a rising phase is resonant with higher ppm", -1: "a rising phase is resonant with lower ppm"}


class Shape(NamedTuple):
    amplitudes: Array  # as fractions of full scale
    degrees: Array  # as they stand in the file
    lengths: Array  # relative
    doubts: list[str]
    stated_sense: int | None  # None if the file does not say
    origin: str = ""  # the program that wrote a Bruker file


def _stated_sense(statement: str) -> int | None:
    words = " ".join(statement.lower().split())
    return next((sense for sense, text in _SENSE_IN_WORDS.items() if words.startswith(text)), None)


def _numbers(words: list[str]) -> list[float]:
    for word in words:
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            raise ValueError(f"{word[:40]!r} is not a number" + (" with a decimal point" if "," in word else ""))
    return [float(word) for word in words]


def _fractions(amplitudes: Array, full_scale: float, lines: list[int]) -> tuple[Array, list[str]]:
    """The amplitudes as fractions of full scale, and a doubt if they pass it."""
    for i in np.flatnonzero((amplitudes < 0) | (amplitudes > _MOST_OVERSHOOT * full_scale))[:1]:
        raise ValueError(f"line {lines[i]}: the amplitude {amplitudes[i]:g} is outside 0 to {full_scale:g}")
    peak = int(amplitudes.argmax())
    doubt = (
        f"line {lines[peak]}: the amplitude {amplitudes[peak]:g} is above the full scale of {full_scale:g}; "
        "it is read as it stands, but a console may clip or rescale it"
    )
    return amplitudes / full_scale, [doubt] if amplitudes[peak] > _HAIR * full_scale else []


def is_bruker(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*##[ \t]*(JCAMP[- _]?DX|XY[ _]?POINTS|NPOINTS|DATA[ _]?TYPE)[ \t]*=", text))


def parse_bruker(text: str) -> Shape:
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    lines, key = [], ""
    for number, raw in enumerate(text.translate(PLAIN).split("\n"), 1):
        line = raw.split("$$")[0].strip().rstrip("\\").rstrip()  # some files end each line with a backslash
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
    if not re.search("(?i)shape|parameter ?values", header.get("DATATYPE") or "shape"):  # the second is TopSpin 4's
        raise ValueError(f"the DATA TYPE is {header['DATATYPE']!r}, not 'Shape Data'")
    if re.search("(?i)gradient", header.get("$SHAPEEXMODE", "")):
        raise ValueError("this is a gradient shape, not an RF shape")
    if not rows:
        raise ValueError(f"there are no rows of amplitude and phase under ##XYPOINTS=; {WHAT_WE_READ}")
    if "END" not in header:
        raise ValueError(f"line {lines[-1]}: the file ends without ##END, so it may be cut short")
    with place("##NPOINTS"):
        if "NPOINTS" in header and abs(_numbers([header["NPOINTS"]])[0] - len(rows)) > 1:
            raise ValueError(f"it says {header['NPOINTS']}, but there are {len(rows)} rows")
    amplitudes, degrees = np.array(rows).T
    fractions, doubts = _fractions(amplitudes, 100, lines)
    sense = _stated_sense(header.get("$PHASESENSE", ""))
    return Shape(fractions, degrees, np.ones(len(rows)), doubts, sense, header.get("ORIGIN", ""))


def _varian_rows(text: str) -> tuple[list[list[float]], list[int]]:
    rows: list[list[float]] = []
    lines: list[int] = []
    for number, raw in enumerate(text.translate(PLAIN).split("\n"), 1):
        if words := raw.split("#")[0].split():
            try:
                rows.append(_numbers(words))
                if len(words) > 4:
                    raise ValueError(f"expected phase, amplitude, count and gate at most, got {len(words)} columns")
            except ValueError as error:
                hint = "" if lines else f"; without a Bruker header a file is taken for a Varian shape: {WHAT_WE_READ}"
                raise ValueError(f"line {number}: {error}{hint}") from None
            lines.append(number)
    return rows, lines


def _kind_of_pattern(text: str, rows: list[list[float]]) -> str | None:
    """What a file is that has lost its ending, going by its comments or its numbers. None for an RF shape."""
    if named := re.search(r"(?im)^[ \t]*#[ \t]*(?:Pbox[ \t]+)?[\w.+-]*(\.(?:DEC|GRD))\b", text):
        return _PATTERNS[named[1].lower()]
    # A decoupling row is tip angle, phase, amplitude and gate, so its amplitude stands where a count should.
    if all(len(row) > 2 and row[0] > 0 for row in rows) and any(row[2] > VARIAN_MAX_COUNT for row in rows):
        return _PATTERNS[".dec"] if max(row[2] for row in rows) <= VARIAN_FULL_SCALE + 1 else None
    # A gradient row is an amplitude of up to ±32767 and a count.
    counts = all(len(row) == 2 and row[1] in range(1, VARIAN_MAX_COUNT + 1) for row in rows)
    return _PATTERNS[".grd"] if counts and max(abs(row[0]) for row in rows) > VARIAN_FULL_SCALE else None


def _may_be_another_kind(rows: list[list[float]], named_rf: bool) -> list[str]:
    """Rows of one or two numbers fit several formats, unless an amplitude is too large to be a phase."""
    if max(map(len, rows)) > 2 or (named_rf and (len(rows[0]) == 1 or max(row[-1] for row in rows) > 360)):
        return []
    return [
        "its columns were read as a Varian shape's phase and amplitude (0 to 1023), but nothing in the file says so: "
        "they may be amplitude and phase, as SIMPSON writes them, or a decoupling or gradient pattern; "
        f"{WHAT_WE_READ}, and a third column of duration counts removes the doubt"
    ]


def parse_varian(text: str, suffix: str) -> Shape:
    named_rf, pattern = suffix.lower() == ".rf", _PATTERNS.get(suffix.lower())
    rows, lines = ([], []) if pattern else _varian_rows(text)
    if pattern or (rows and not named_rf and (pattern := _kind_of_pattern(text, rows))):
        raise ValueError(f"this is a Varian {pattern}, not an RF shape; {WHAT_WE_READ}")
    filled = [row + [0, VARIAN_FULL_SCALE, 1, 1][len(row) :] for row in rows]
    degrees, amplitudes, counts, gates = np.array(filled).reshape(-1, 4).T
    for i in np.flatnonzero((np.minimum(counts, gates) < 0) | (counts % 1 > 0) | (gates % 1 > 0))[:1]:
        raise ValueError(
            f"line {lines[i]}: the count and gate must be whole and not negative, got {counts[i]:g} and {gates[i]:g}"
            f"; {WHAT_WE_READ}"
        )
    if not (played := counts > 0).any():
        raise ValueError("there is no row with a duration")
    doubts = _may_be_another_kind(rows, named_rf)
    try:
        fractions, over = _fractions(amplitudes, amplitudes[~played].max(initial=0) or VARIAN_FULL_SCALE, lines)
    except ValueError as error:
        raise ValueError("; ".join([str(error), *doubts])) from None
    for i in np.flatnonzero(counts > VARIAN_MAX_COUNT)[:1]:
        doubts.append(
            f"line {lines[i]}: the count {counts[i]:g} is more than a console's {VARIAN_MAX_COUNT}; it is read as it "
            "stands, but the file may be a decoupling pattern, whose third column is an amplitude"
        )
    statement = re.search(r"(?im)^[ \t]*#[ \t]*phase sense:(.*)", text.translate(PLAIN))
    sense = _stated_sense(statement[1]) if statement else None
    return Shape((fractions * (gates % 2))[played], degrees[played], counts[played], doubts + over, sense)


def _header_text(text: str) -> str:
    """Users' text as one short line of ASCII that can start no key and no comment."""
    return " ".join(re.sub(r"[^ -~]|[#$=]", " ", text).split())[:70]


def format_bruker(amplitudes: Array, degrees: Array, sense: int, title: str, advice: str) -> str:
    percent = 100 * amplitudes
    integral = abs(np.mean(amplitudes * np.exp(1j * np.radians(degrees))))
    lines = [
        f"##TITLE= {_header_text(title)}",
        "##JCAMP-DX= 5.00 Bruker JCAMP library",
        "##DATA TYPE= Shape Data",
        "##ORIGIN= dfs-control",
        "##OWNER= <dfs-control>",
        f"##$SHAPE_PARAMETERS= {advice}",
        f"##$PHASE_SENSE= {_SENSE_IN_WORDS[sense]}",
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


def format_varian(amplitudes: Array, degrees: Array, sense: int, title: str, advice: str) -> str:
    lines = [
        f"# title: {_header_text(title)}",
        f"# {advice}",
        f"# phase sense: {_SENSE_IN_WORDS[sense]}",
        "# phase in degrees, amplitude, duration count",
    ]
    if 0 < amplitudes.max() < 1 - 1e-9:  # A console stretches the largest amplitude in the file to full scale.
        lines += [
            "# the first row takes no time, and sets the full scale",
            f"{0:11.6f} {VARIAN_FULL_SCALE:11.5f} {0:5.1f}",
        ]
    rows = (f"{phase:11.6f} {VARIAN_FULL_SCALE * a:11.5f}" for a, phase in zip(amplitudes, degrees, strict=True))
    for row, run in groupby(rows):
        length = len(list(run))
        lines += [f"{row} {min(left, VARIAN_MAX_COUNT):5.1f}" for left in range(length, 0, -VARIAN_MAX_COUNT)]
    return "\n".join(lines) + "\n"
