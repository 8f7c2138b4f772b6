"""Which column of a block of decays holds the times, the pulse counts, each signal and each error."""

from __future__ import annotations

from typing import NamedTuple

from dfs_control.lab.files.decay_headings import Heading, Quantity


class Columns(NamedTuple):
    time: Heading
    seconds_per_unit: float
    pulses: Heading | None  # None if each signal's heading gives its count
    signals: list[Heading]
    errors: list[Heading]  # one for each signal, or none

    @property
    def used(self) -> set[int]:
        headings = [self.time, self.pulses, *self.signals, *self.errors]
        return {heading.cell.column for heading in headings if heading}


def _only(candidates: list[Heading]) -> Heading:
    """The one column of a quantity. A plain heading is preferred."""
    headings = [heading for heading in candidates if heading.is_plain] or candidates
    if len(headings) > 1:
        first, second, *_ = headings
        raise ValueError(
            f"{second.cell.place}: {second.cell.text!r} is a second column of {second.quantity.value}, after "
            f"{first.cell.text!r}; keep one, or put tables that stand side by side one under the other"
        )
    return headings[0]


def _seconds_per_unit(time: Heading) -> float:
    if not time.time_units:
        raise ValueError(f"{time.cell.place}: {time.cell.text!r} names no unit of time; head it such as 'time (ms)'")
    if len(time.time_units) > 1:
        raise ValueError(f"{time.cell.place}: {time.cell.text!r} has another unit under it; keep one")
    return time.time_units.pop()


def unclear_count(train: Heading) -> ValueError:
    return ValueError(
        f"{train.cell.place}: the number of π pulses in {train.cell.text!r} is missing, or may count cycles; "
        "write the whole number, as in '32 pulses'"
    )


def _pulses_and_signals(named: dict[Quantity, list[Heading]], line: int) -> tuple[Heading | None, list[Heading]]:
    """Either a column of pulse counts and one of signals, or a column for each curve."""
    signals = named[Quantity.SIGNAL]
    curves = [signal for signal in signals if signal.is_curve]
    plain = [signal for signal in signals if signal.is_plain]
    counts = named[Quantity.PULSES] or named[Quantity.COUNT]
    # A column that says "pulses" beats the name of a single curve. One that says "n" or "count" may be anything.
    column_beats_name = named[Quantity.PULSES] and len(curves) == 1
    if counts and (plain or not curves or column_beats_name):
        return _only(counts), [_only(plain or curves or signals)]
    if not curves or any(not signal.is_curve for signal in plain):
        raise ValueError(f"line {line}: add a column 'pulses', with 0 for a free decay and 1 for an echo")
    for curve in curves:
        if curve.pulse_count is None:
            raise unclear_count(curve)
    return None, curves


def _errors(errors: list[Heading], signals: list[Heading]) -> list[Heading]:
    """The error of each signal, or an empty list unless each has exactly one."""
    bare = [error for error in errors if error.is_bare_error]
    plain = [error for error in bare if error.is_plain]
    if len(plain or bare) == 1 or (plain and len(signals) == 1):
        return [_only(bare)] * len(signals)
    found: dict[Heading, list[Heading]] = {signal: [] for signal in signals}
    for error in errors:
        owners = [signal for signal in signals if error.may_be_error_of(signal)]
        if len(owners) > 1:
            owners = [signal for signal in owners if signal.cell.column == error.cell.column - 1]
        for owner in owners:
            found[owner].append(error)
    if any(len(own_errors) != 1 for own_errors in found.values()):
        return []
    return [own_errors[0] for own_errors in found.values()]


def assign_columns(headings: list[Heading]) -> Columns:
    line = headings[0].cell.line
    named: dict[Quantity, list[Heading]] = {quantity: [] for quantity in Quantity}
    for heading in headings:
        named[heading.quantity].append(heading)
    if not named[Quantity.TIME]:
        raise ValueError(f"line {line}: give the total time of each train, headed such as 'time (ms)'")
    time = _only(named[Quantity.TIME])
    pulses, signals = _pulses_and_signals(named, line)
    return Columns(time, _seconds_per_unit(time), pulses, signals, _errors(named[Quantity.SIGMA], signals))


def require_one_signal_unit(layouts: list[Columns]) -> None:
    """Refuse signals and errors whose headings give different scales. A heading with no unit is not in %."""
    headings = [heading for columns in layouts for heading in columns.signals + columns.errors]
    first = next((heading for heading in headings if heading.signal_unit), headings[0])
    for heading in headings:
        if heading.signal_unit != first.signal_unit and (heading.signal_unit or first.signal_unit == "%"):
            raise ValueError(
                f"{heading.cell.place}: {first.cell.text!r} is in {first.signal_unit} and {heading.cell.text!r} "
                "is not; give all signals and errors in one unit"
            )


def remarks_on_headings(columns: Columns) -> list[str]:
    """How each heading was read that might mean something else."""
    remarks = []
    for signal in columns.signals:
        if columns.pulses is None and signal.is_doubtful:
            remarks.append(f"{signal.cell.text!r} is read as the signal with a pulse count of {signal.pulse_count}")
        elif signal.has_strange_words:
            remarks.append(f"{signal.cell.text!r} is read as the signal")
    is_shared = len(set(columns.errors)) == 1 < len(columns.signals)
    if is_shared and columns.errors[0].cell.column < columns.signals[-1].cell.column:
        remarks.append(f"{columns.errors[0].cell.text!r} is read as the error of every curve")
    return remarks
