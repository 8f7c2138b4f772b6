"""Which column of a block of decays holds what. A role needs evidence in the table, or else the user's word."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from dfs_control.workbench.tables.decay_headings import WHOLE_NUMBER, Heading, Quantity

_ByQuantity = dict[Quantity, list[Heading]]
ROLES = ("time", "signal", "sigma", "pulses")
_ROW_NUMBER = re.compile(
    r"|no\.?|index|id|points?|rows?|scans?|unnamed: \d+"
)  # headings of whole numbers that are no count


class Told(NamedTuple):
    """What the user has said of a table."""

    columns: Mapping[str, list[str | int]]  # by role
    pulses: int | None
    time_unit: str | None


class Curve(NamedTuple):
    """The columns that make one point in each row."""

    time: Heading
    signal: Heading
    sigma: Heading | None
    pulses: Heading | int

    @property
    def columns(self) -> list[Heading]:
        return [part for part in self if isinstance(part, Heading)]


class Unclear(ValueError):
    """The table does not settle a role. Its arguments are the cause, and the roles that the user should name."""


def is_called(heading: Heading, name: str | int) -> bool:
    """Whether this is the column's number, or its heading with or without the unit."""
    if isinstance(name, int):
        return name == heading.cell.column
    return name.strip().casefold().replace("_", " ") in (heading.cell.key.replace("_", " "), heading.name, heading.text)


def _called(name: str | int, headings: list[Heading], role: str) -> Heading:
    matches = [heading for heading in headings if is_called(heading, name)]
    if len(matches) != 1:
        raise Unclear(f"{len(matches) or 'no'} columns that hold anything are called {name!r}", role)
    return matches[0]


def _only(candidates: list[Heading], role: str) -> Heading:
    """The one column of a quantity. A plain heading is preferred."""
    first, *others = [heading for heading in candidates if heading.is_plain] or candidates
    if others:
        raise Unclear(f"{others[0].cell.text!r} is a second column of {role}, after {first.cell.text!r}", role)
    return first


def _whole_numbers(heading: Heading) -> list[int]:
    """The column's values if they are all whole and not negative, and otherwise an empty list."""
    matches = [WHOLE_NUMBER.fullmatch(cell.text) for cell in heading.cells.values()]
    return [int(match[1]) for match in matches if match] if all(matches) else []


def unclear_count(train: Heading) -> ValueError:
    return ValueError(
        f"{train.cell.place}: the number of π pulses in {train.cell.text!r} is missing or unclear, as it may count "
        "cycles; write the whole number, as in '32 pulses', or pass pulses=… if all the rows have one count"
    )


def _by_quantity(headings: list[Heading]) -> _ByQuantity:
    """The columns of each quantity, by their headings and by what stands under them."""
    named: _ByQuantity = defaultdict(list)
    has_own_signal = any(each.quantity is Quantity.SIGNAL and not each.is_curve for each in headings)
    for heading in headings:
        quantity = heading.quantity
        names_trains = all(not cell.is_numeric and Heading.of(cell).is_curve for cell in heading.cells.values())
        if names_trains or (heading.text == "echo" and has_own_signal and _whole_numbers(heading)):
            quantity = Quantity.PULSES
        named[quantity].append(heading)
    if not named[Quantity.SIGNAL] and not named[Quantity.PULSES]:  # as pandas' pivot heads its columns
        counts = [heading for heading in named[Quantity.OTHER] if WHOLE_NUMBER.fullmatch(heading.cell.text)]
        numbers = [int(float(heading.cell.text.replace(",", "."))) for heading in counts]
        if numbers and (min(numbers) > 1 or (set(np.diff(numbers)) == {1} and len(numbers) > 2)):
            raise unclear_count(counts[0])  # they may as well be temperatures, or the numbers of runs
        named[Quantity.SIGNAL] = [
            each._replace(name=WHOLE_NUMBER.sub(r"\1 pulses", each.cell.text), asides=()) for each in counts
        ]
        named[Quantity.OTHER] = [heading for heading in named[Quantity.OTHER] if heading not in counts]
    return named


def _signals(named: _ByQuantity, has_count: bool) -> list[Heading]:
    """Either a column for each curve, or one for all."""
    signals = named[Quantity.SIGNAL]
    curves = [signal for signal in signals if signal.is_curve]
    plain = [signal for signal in signals if signal.is_plain and not signal.is_curve]
    if not signals:
        raise Unclear("no heading names a signal, as 'signal', 'FID' or '16 pulses' would", "signal")
    if curves and not plain and not (has_count and len(curves) == 1):
        return curves
    return [_only(plain or curves or signals, "signal")]


def _pulses(signal: Heading, named: _ByQuantity, told: int | None, curves: int) -> Heading | int:
    """A column that says "pulses" beats the name of a single curve. One that says "n" or "count" may be anything."""
    columns = named[Quantity.PULSES] or ([] if signal.is_curve or told is not None else named[Quantity.COUNT])
    if told is not None:
        if columns or (curves > 1 and signal.is_curve and signal.pulse_count != told):
            raise ValueError(f"pulses={told} is given, but {(columns or [signal])[0].cell.text!r} has its own count")
        return told
    if columns and (curves == 1 or not signal.is_curve):
        return _only(columns, "pulses")
    if not signal.is_curve:
        raise Unclear("nothing gives the number of π pulses, which is 0 for a free decay and 1 for an echo", "pulses")
    if signal.pulse_count is None:
        raise unclear_count(signal)
    return signal.pulse_count


def _times(times: list[Heading], signals: list[Heading]) -> list[Heading]:
    """One time for all the signals, or one for each. Where tables stand side by side, it is the next to its left."""
    if not times:
        raise Unclear("no heading names the total time of each train, as 'time (ms)' would", "time")
    nearest = [[time for time in times if time.cell.column < signal.cell.column][-1:] for signal in signals]
    if all(nearest) and {own[0].cell for own in nearest} == {time.cell for time in times}:
        return [own[0] for own in nearest]
    if len(times) > 1 and len(signals) > 1:
        raise Unclear("it is not clear which time belongs to which curve", "time")
    return [_only(times, "time")]


def _errors(errors: list[Heading], signals: list[Heading]) -> list[Heading]:
    """One error for all the signals, or one for each, or else none."""
    bare = [error for error in errors if error.is_bare_error]
    plain = [error for error in bare if error.is_plain]
    if len(plain or bare) == 1 or (plain and len(signals) == 1):
        return [_only(bare, "sigma")]
    found: list[list[Heading]] = [[] for _ in signals]
    for error in errors:
        owners = [k for k, signal in enumerate(signals) if error.may_be_error_of(signal)]
        for k in owners:
            if len(owners) == 1 or signals[k].cell.column == error.cell.column - 1:
                found[k].append(error)
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []


def unused_among(headings: list[Heading], curves: list[Curve]) -> list[Heading]:
    used = {column.cell for curve in curves for column in curve.columns}
    return [heading for heading in headings if heading.cell not in used]


def _refuse_rivals(curves: list[Curve], unknown: list[Heading], told: Told) -> None:
    """Refuse a table in which a column that was not understood could hold the signal, a time or a count."""
    first = curves[0]
    steps = np.diff(_whole_numbers(first.signal))
    if len(steps) > 1 and (steps == 1).all() and "signal" not in told.columns:
        raise Unclear(f"{first.signal.cell.text!r} only counts upwards, so it is no signal", "signal", "pulses")
    is_named_train = len(curves) == 1 and isinstance(first.pulses, int) and first.pulses and told.pulses is None
    for column in unknown:
        varies = len({cell.text for cell in column.cells.values() if cell.is_numeric}) > 1
        is_among_curves = first.signal.cell.column < column.cell.column < curves[-1].signal.cell.column
        if column.time_units or column.quantity is Quantity.SPACING:
            role = "time" if is_among_curves else ""
        elif _whole_numbers(column):
            role = "pulses" if is_named_train and not _ROW_NUMBER.fullmatch(column.name) else ""
        else:
            role = "signal" if first.signal.has_strange_words or column.quantity is Quantity.SIGNAL else ""
        if varies and role and role not in told.columns:
            raise Unclear(f"{column.cell.text!r} is not understood, and could be the {role}", role)


def assign_columns(headings: list[Heading], told: Told) -> list[Curve]:
    """Raises `Unclear` where the user could settle a doubt."""
    given = {role: [_called(name, headings, role) for name in names] for role, names in told.columns.items()}
    taken = [heading.cell for columns in given.values() for heading in columns]
    if len(set(taken)) < len(taken):
        raise ValueError("columns gives one column two roles")
    named = _by_quantity([heading for heading in headings if heading.cell not in taken])
    named[Quantity.PULSES] = given.get("pulses", named[Quantity.PULSES])
    signals = given.get("signal") or _signals(named, has_count=bool(named[Quantity.PULSES]))
    errors: list[Any] = (given["sigma"] if "sigma" in given else _errors(named[Quantity.SIGMA], signals)) or [None]
    times = given.get("time") or _times(named[Quantity.TIME], signals)
    if not {len(times), len(errors)} <= {1, len(signals)}:
        raise ValueError("columns must give one time and one sigma, or one of each for each signal")
    pulses = (_pulses(signal, named, told.pulses, len(signals)) for signal in signals)
    curves = list(map(Curve, cycle(times), signals, cycle(errors), pulses))
    unknown = named[Quantity.OTHER] + named[Quantity.SPACING] + named[Quantity.COUNT]
    if len(curves) == 1 and signals[0].is_curve:
        unknown += [signal for signal in named[Quantity.SIGNAL] if not signal.names_train]
    _refuse_rivals(curves, unused_among(unknown, curves), told)
    return curves


def require_one_signal_unit(curves: list[Curve]) -> None:
    """Refuse signals and errors whose headings give different scales. A heading with no unit is not in %."""
    headings = [heading for curve in curves for heading in (curve.signal, curve.sigma) if heading]
    first = next((heading for heading in headings if heading.signal_unit), headings[0])
    for heading in headings:
        if heading.signal_unit != first.signal_unit and (heading.signal_unit or first.signal_unit == "%"):
            raise ValueError(
                f"{heading.cell.place}: {first.cell.text!r} is in {first.signal_unit} and {heading.cell.text!r} "
                "is not; give all signals and errors in one unit"
            )
