"""The three sequences of the paper, each between its pair of π/2 pulses."""

from __future__ import annotations

from math import pi

from dfs_control.model import checks as check
from dfs_control.model.sequences import Delay, Rotation, Sequence


def _sandwich(flips: list[tuple[int, ...] | None], n: int, tau: float, spins: tuple[int, ...] | None) -> Sequence:
    delay = Delay(check.non_negative("tau", tau))
    cycle = Sequence(step for flipped in flips for step in (delay, Rotation(pi, 0, flipped)))
    cycles = cycle * check.integer("n", n, 1)
    return Sequence([Rotation(pi / 2, pi / 2, spins), cycles, Rotation(pi / 2, -pi / 2, spins)])


def carr_purcell(n: int, tau: float, *, amplitude_hz: float | None = None) -> Sequence:
    """[π/2]y (τ, πx, τ, πx)ⁿ [π/2]-y, with ideal pulses, or hard ones of `amplitude_hz` between the same delays.

    With weak coupling J it turns a pair's logical qubit by 2π n J τ about x.

    >>> carr_purcell(n=4, tau=1.25e-3)
    <Sequence of 10 ms: 8 delays, 10 rotations>
    """
    ideal = _sandwich([None, None], n, tau, None)
    return ideal if amplitude_hz is None else ideal.with_pulses(lambda r: r.hard(amplitude_hz))


def time_suspension(n: int, tau: float) -> Sequence:
    """[π/2]y (τ, πx on spin 0, τ, πx on spin 1)²ⁿ [π/2]-y: the identity on two weakly coupled spins.

    >>> time_suspension(n=4, tau=1e-3)
    <Sequence of 16 ms: 16 delays, 18 rotations>
    """
    return _sandwich([(0,), (1,)] * 2, n, tau, None)


def selective_gate(n: int, tau: float) -> Sequence:
    """The sequence of the paper's Fig. 4: Carr-Purcell on spins 0 and 1, time suspension on spins 2 and 3.

    With weak coupling and 4nτ = 1/(2 J₀₁) it turns the first logical qubit by π/2 about x.

    >>> selective_gate(n=1, tau=1e-3)
    <Sequence of 4 ms: 4 delays, 6 rotations>
    """
    return _sandwich([(0, 1, 3), (0, 1, 2)] * 2, n, tau, (0, 1))
