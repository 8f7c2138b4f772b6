"""The text of Bruker (JCAMP-DX) and Varian (.RF) shape files."""

from __future__ import annotations

import math
import re
from itertools import groupby
from typing import NamedTuple

import numpy as np

from dfs_control.files.text import PLAIN, place
from dfs_control.model.checks import Array

WHAT_WE_READ = "we read Bruker shapes (JCAMP-DX) and Varian .RF shapes (see docs/formats.md)"
BRUKER_FULL_SCALE = 100  # amplitudes are percentages
VARIAN_FULL_SCALE = 1023.0  # amplitudes have 10 bits
VARIAN_MAX_COUNT = 255  # the most steps that one row can last
INOVA_WORDS = 65_520  # of waveform memory, for all the shapes of an experiment; a row takes one

_WARN_ABOVE = 1.01  # times full scale; a smaller excess is taken for rounding
_REFUSE_ABOVE = 1.5  # times full scale; such a column is surely no amplitude
_VARIAN_DEFAULT_ROW = [0, VARIAN_FULL_SCALE, 1, 1]  # phase, amplitude, count and gate, for the columns left out
_OTHER_VARIAN_FILES = {".dec": "decoupling pattern", ".grd": "gradient pattern"}  # by their ending
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")  # stricter than float(), which takes nan and 1_0

# A sense is +1 if a phase that grows with time is resonant with a positive shift, as in our Hamiltonian, and else -1.
VENDOR_SENSE = {"bruker": -1, "varian": 1}
_SENSE_IN_WORDS = {1: "a rising phase is resonant with higher ppm", -1: "a rising phase is resonant with lower ppm"}


class Shape(NamedTuple):
    """What a shape file holds. Each array has shape (rows,)."""

    amplitudes: Array  # as fractions of full scale
    degrees: Array  # the phases as they stand in the file
    lengths: Array  # the relative durations
    remarks: list[str]  # to be given as warnings
    stated_sense: int | None  # None if the file does not say
    origin: str = ""  # the program that wrote a Bruker file


def _stated_sense(statement: str) -> int | None:
    words = " ".join(statement.lower().split())
    return next((sense for sense, text in _SENSE_IN_WORDS.items() if words.startswith(text)), None)


def _numbers(words: list[str]) -> list[float]:
    for word in words:
        if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            hint = " with a decimal point" if "," in word else ""
            raise ValueError(f"{word[:40]!r} is not a number{hint}")
    return [float(word) for word in words]


def _at_first(is_faulty: Array, lines: Array, fault: str, *columns: Array) -> list[str]:
    """The `fault` at the first row that has it, with that row's values in its braces; empty if none has."""
    return [
        f"line {lines[row]:.0f}: " + fault.format(*(column[row] for column in columns))
        for row in np.flatnonzero(is_faulty)[:1]
    ]


def _fractions(amplitudes: Array, full_scale: float, lines: Array) -> tuple[Array, list[str]]:
    """Return the amplitudes as fractions of full scale, and a remark if they pass it."""
    fractions = amplitudes / full_scale
    is_outside = (fractions < 0) | (fractions > _REFUSE_ABOVE)
    for fault in _at_first(is_outside, lines, f"the amplitude {{:g}} is outside 0 to {full_scale:g}", amplitudes):
        raise ValueError(fault)
    remark = (
        f"the amplitude {{:g}} is above the full scale of {full_scale:g}; it is read as it stands, but a console may "
        "clip or rescale it"
    )
    return fractions, _at_first((fractions > _WARN_ABOVE) & (fractions == fractions.max()), lines, remark, amplitudes)


def is_bruker(text: str) -> bool:
    """Whether the text has a JCAMP-DX header."""
    return bool(re.search(r"(?im)^[ \t]*##[ \t]*(JCAMP[- _]?DX|XY[ _]?POINTS|NPOINTS|DATA[ _]?TYPE)[ \t]*=", text))


def _bruker_point(text: str, line: str) -> list[float]:
    """Return the amplitude and phase of one of the points on a line."""
    point = _numbers(re.split(r"\s*,\s*|\s+", text.strip()))
    if len(point) != 2:
        raise ValueError(f"expected 'amplitude, phase' with decimal points, got {line[:60]!r}")
    return point


def _bruker_records(text: str) -> tuple[dict[str, str], list[list[float]]]:
    """Return the header, and the rows of line number, amplitude and phase.

    The header's keys are in capitals and without spaces, underscores, slashes or hyphens, which JCAMP-DX ignores.
    """
    header: dict[str, str] = {}
    rows: list[list[float]] = []
    key = ""
    for number, raw_line in enumerate(text.translate(PLAIN).split("\n"), 1):
        line = raw_line.split("$$")[0].strip()  # $$ starts a comment.
        line = line.rstrip("\\").rstrip()  # Some files end each line with a backslash.
        if line.startswith("##"):
            label, _, value = line[2:].partition("=")
            key = re.sub(r"[\s_/-]", "", label).upper()
            if key == "XYPOINTS" and key in header:
                raise ValueError(f"line {number}: a second shape begins; a file may hold only one")
            header[key] = value.strip()
        elif line and key == "XYPOINTS":
            with place(f"line {number}"):
                rows += [[number, *_bruker_point(point, line)] for point in line.split(";") if point.strip()]
    return header, rows


def parse_bruker(text: str) -> Shape:
    """Read the text of a Bruker shape file."""
    header, rows = _bruker_records(text)
    data_type = header.get("DATATYPE")
    if data_type and not re.search("(?i)shape|parameter ?values", data_type):  # The second is TopSpin 4's.
        raise ValueError(f"the DATA TYPE is {data_type!r}, not 'Shape Data'")
    if re.search("(?i)gradient", header.get("$SHAPEEXMODE", "")):
        raise ValueError("this is a gradient shape, not an RF shape")
    if not rows:
        raise ValueError(f"there are no rows of amplitude and phase under ##XYPOINTS=; {WHAT_WE_READ}")
    is_complete = header.get("NPOINTS") == str(len(rows)) and text.endswith("\n")
    if "END" not in header and not is_complete:
        raise ValueError(f"line {rows[-1][0]}: the file ends without ##END, so it may be cut short")
    if "NPOINTS" in header:
        with place("##NPOINTS"):
            stated_rows = _numbers([header["NPOINTS"]])[0]
            if abs(stated_rows - len(rows)) > 1:
                raise ValueError(f"it says {header['NPOINTS']}, but there are {len(rows)} rows")

    lines, amplitudes, degrees = np.array(rows).T
    fractions, remarks = _fractions(amplitudes, BRUKER_FULL_SCALE, lines)
    sense = _stated_sense(header.get("$PHASESENSE", ""))
    return Shape(fractions, degrees, np.ones(len(rows)), remarks, sense, header.get("ORIGIN", ""))


def _varian_rows(text: str) -> dict[int, list[float]]:
    """Return the rows by their line numbers. Each has one to four numbers."""
    rows: dict[int, list[float]] = {}
    for number, line in enumerate(text.translate(PLAIN).split("\n"), 1):
        words = line.split("#")[0].split()
        try:
            row = _numbers(words)
            if len(row) > 4:
                raise ValueError(f"expected phase, amplitude, count and gate at most, got {len(row)} columns")
        except ValueError as error:
            hint = "" if rows else f"; without a Bruker header a file is taken for a Varian shape: {WHAT_WE_READ}"
            raise ValueError(f"line {number}: {error}{hint}") from None
        if row:
            rows[number] = row
    return rows


def _guess_varian_ending(text: str, rows: list[list[float]]) -> str:
    """Return the ending that a file should have, going by its comments or its numbers: .rf, .dec or .grd."""
    name_in_comment = re.search(r"(?im)^[ \t]*#[ \t]*(?:Pbox[ \t]+)?[\w.+-]*(\.(?:DEC|GRD))\b", text)
    if name_in_comment:
        return name_in_comment[1].lower()
    # A decoupling row is tip angle, phase, amplitude and gate, so its amplitude stands where a count should.
    if all(len(row) > 2 and row[0] > 0 for row in rows):
        largest_count = max(row[2] for row in rows)
        if VARIAN_MAX_COUNT < largest_count <= VARIAN_FULL_SCALE + 1:
            return ".dec"
    # A gradient row is an amplitude of up to ±32767 and a count.
    second_is_count = all(len(row) == 2 and row[1] in range(1, VARIAN_MAX_COUNT + 1) for row in rows)
    if second_is_count and max(abs(row[0]) for row in rows) > VARIAN_FULL_SCALE:
        return ".grd"
    return ".rf"


def _refuse_other_varian_file(ending: str) -> None:
    if ending in _OTHER_VARIAN_FILES:
        raise ValueError(f"this is a Varian {_OTHER_VARIAN_FILES[ending]}, not an RF shape; {WHAT_WE_READ}")


def _require_known_order(rows: list[list[float]], named_rf: bool) -> None:
    """Refuse rows that might as well be of another format, unless the name or the numbers show what they are."""
    width = max(map(len, rows))
    first, second = (max((row[k] for row in rows if len(row) > k), default=0) for k in (0, 1))
    second_is_no_phase = second > 360 or (width > 2 and not second)
    first_is_an_amplitude = round(first) in (1023, 1024)
    sets_full_scale = any(row[2:3] == [0] for row in rows)
    if not (second_is_no_phase or sets_full_scale or (named_rf and width != 2 and not first_is_an_amplitude)):
        raise ValueError(
            "nothing shows that its columns are a Varian shape's phase and amplitude (0 to 1023): they may be "
            f"amplitude and phase, as SIMPSON writes them, or a decoupling or gradient pattern; {WHAT_WE_READ}. Write "
            "rows of phase, amplitude and duration count, under a name that ends in .RF"
        )


def parse_varian(text: str, suffix: str) -> Shape:
    """Read the text of a Varian shape file, whose name ends in `suffix`."""
    _refuse_other_varian_file(suffix.lower())
    named_rf = suffix.lower() == ".rf"
    by_line = _varian_rows(text)
    rows = list(by_line.values())
    if rows and not named_rf:
        _refuse_other_varian_file(_guess_varian_ending(text, rows))
    full_rows = [[line, *row, *_VARIAN_DEFAULT_ROW[len(row) :]] for line, row in by_line.items()]
    lines, degrees, amplitudes, counts, gates = np.reshape(full_rows, (-1, 5)).T
    is_invalid = (np.minimum(counts, gates) < 0) | (counts % 1 > 0) | (gates % 1 > 0)
    for fault in _at_first(
        is_invalid, lines, "the count and gate must be whole and not negative, got {:g} and {:g}", counts, gates
    ):
        raise ValueError(f"{fault}; {WHAT_WE_READ}")
    played = counts > 0
    if not played.any():
        raise ValueError("there is no row with a duration")

    _require_known_order(rows, named_rf)
    full_scale = amplitudes[~played].max(initial=0) or VARIAN_FULL_SCALE  # A row of zero duration sets it.
    fractions, remarks = _fractions(amplitudes, full_scale, lines)
    too_long = f"the count {{:g}} is more than a console's {VARIAN_MAX_COUNT}, as in a decoupling pattern"
    for fault in _at_first(counts > VARIAN_MAX_COUNT, lines, too_long, counts):
        raise ValueError(f"{fault}; if this is an RF shape, split the row")
    transmitter_on = gates % 2  # the lowest bit of the gate
    statement = re.search(r"(?im)^[ \t]*#[ \t]*phase sense:(.*)", text.translate(PLAIN))
    sense = _stated_sense(statement[1] if statement else "")
    return Shape((fractions * transmitter_on)[played], degrees[played], counts[played], remarks, sense)


def _header_text(text: str) -> str:
    """Make a user's text one short line of ASCII that can start no key and no comment."""
    harmless = re.sub(r"[^ -~]|[#$=]", " ", text)
    return " ".join(harmless.split())[:70]


def format_bruker(amplitudes: Array, degrees: Array, sense: int, title: str, advice: str) -> str:
    """Return the text of a Bruker shape. Both arrays have shape (points,); amplitudes are fractions of full scale."""
    percent = BRUKER_FULL_SCALE * amplitudes
    integral = abs(np.mean(amplitudes * np.exp(1j * np.radians(degrees))))  # relative to a rectangular pulse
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
    """Return the text of a Varian shape. Both arrays have shape (points,); amplitudes are fractions of full scale."""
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
    for row, repeats in groupby(rows):  # Equal rows become one, as far as its count can go.
        for remaining in range(len(list(repeats)), 0, -VARIAN_MAX_COUNT):
            lines.append(f"{row} {min(remaining, VARIAN_MAX_COUNT):5.1f}")
    return "\n".join(lines) + "\n"
