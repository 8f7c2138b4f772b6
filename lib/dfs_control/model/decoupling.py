"""The standard decoupling sequences: `count` collective π pulses in a total time `duration`.

The pulses are ideal, or rectangular at `amplitude_hz` and centred on the ideal times. None of the sequences has
a π/2 sandwich. Pulses that would overlap each other or an end of the sequence are an error.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import cycle
from math import pi

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.sequences import MAX_STEPS, Delay, Rotation, Sequence, Step

__all__ = ["concatenated", "cpmg", "uhrig", "xy4", "xy8"]

_X, _Y = 0.0, pi / 2
_MAX_ORDER = 20


def _count(count: int, multiple: int = 1) -> int:
    if check.integer("count", count, 1, MAX_STEPS // 2 - 1) % multiple:
        raise check.refuse("count", f"a multiple of {multiple}, the pulses in one cycle", count)
    return count


def _place(gaps: Array, phases: Iterable[float], duration: float, amplitude_hz: float | None) -> Sequence:
    """Flips whose centres, and the two ends, lie apart in proportion to `gaps`."""
    gaps = gaps * (check.non_negative("duration", duration) / gaps.sum())
    flips = [Rotation(pi, p) if amplitude_hz is None else Rotation(pi, p).hard(amplitude_hz) for p in phases]
    taken = flips[0].duration * np.array([0.5] + [1.0] * (len(gaps) - 2) + [0.5])
    if (taken > gaps * (1 + 1e-12)).any():
        raise ValueError(
            f"{len(gaps) - 1} π pulses of {flips[0].duration:.3g} s overlap in a duration of {duration:.3g} s; "
            "raise amplitude_hz or duration, or lower count"
        )
    delays = np.maximum(gaps - taken, 0)
    steps: list[Step] = [Delay(delays[0])]
    for flip, delay in zip(cycle(flips), delays[1:]):
        steps += [flip, Delay(delay)]
    return Sequence(steps)


def _even(count: int) -> Array:
    return np.array([0.5] + [1.0] * (count - 1) + [0.5])


def cpmg(count: int, duration: float, *, amplitude_hz: float | None = None) -> Sequence:
    """πy pulses at (j - ½) duration / count.

    >>> [step.duration for step in cpmg(2, 1.0)]
    [0.25, 0.0, 0.5, 0.0, 0.25]
    """
    return _place(_even(_count(count)), [_Y], duration, amplitude_hz)


def xy4(count: int, duration: float, *, amplitude_hz: float | None = None) -> Sequence:
    """Cycles of x y x y at the CPMG times; `count` is a multiple of 4."""
    return _place(_even(_count(count, 4)), [_X, _Y], duration, amplitude_hz)


def xy8(count: int, duration: float, *, amplitude_hz: float | None = None) -> Sequence:
    """Cycles of x y x y y x y x at the CPMG times; `count` is a multiple of 8."""
    return _place(_even(_count(count, 8)), [_X, _Y, _X, _Y, _Y, _X, _Y, _X], duration, amplitude_hz)


def uhrig(count: int, duration: float, *, amplitude_hz: float | None = None) -> Sequence:
    """πy pulses at duration sin²(π j / (2 count + 2))."""
    times = np.sin(pi * np.arange(_count(count) + 2) / (2 * count + 2)) ** 2
    return _place(np.diff(times), [_Y], duration, amplitude_hz)


def concatenated(
    count: int, duration: float, *, order: int | None = None, amplitude_hz: float | None = None
) -> Sequence:
    """The spin echo nested in itself, C(k+1) = C(k) πx C(k) πx, less cancelling pulses and one at the very end.

    One cycle of order 1, 2, 3, 4, 5, ... has 1, 2, 5, 10, 21, ... pulses. `count` is one of these numbers or,
    if `order` is given, any multiple of that order's.

    >>> concatenated(40, 1.0, order=4)
    <Sequence of 1 s: 41 delays, 40 rotations>
    """
    per_cycle = {k: 2 ** (k + 1) // 3 for k in range(1, _MAX_ORDER + 1)}
    if order is None:
        order = next((k for k, pulses in per_cycle.items() if pulses == count), None)
        if order is None:
            raise check.refuse("count", "one of 1, 2, 5, 10, 21, 42, ... unless an order is given", count)
    pulses = per_cycle[check.integer("order", order, 1, _MAX_ORDER)]
    cycles = _count(count, pulses) // pulses
    signs = np.ones(1)  # of the toggling frame: the Thue-Morse sequence
    for _ in range(order):
        signs = np.concatenate([signs, -signs])
    flips = np.flatnonzero(np.diff(signs)) + 1
    times = (flips + len(signs) * np.arange(cycles)[:, None]).ravel()
    return _place(np.diff(times, prepend=0, append=cycles * len(signs)), [_X], duration, amplitude_hz)
