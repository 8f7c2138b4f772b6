"""The benchmark cases, and how they are timed."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

import dfs_control as dfs

T = TypeVar("T")

NOISE = dfs.OUNoise(rms_hz=30, tau_c=1e-3)


class Case(NamedTuple):
    system: dfs.SpinSystem
    sequence: dfs.Sequence
    noise: dfs.OUNoise | list[dfs.OUNoise]
    code: dfs.Code | None


def shaped(steps: int) -> dfs.Sequence:
    return dfs.Sequence(dfs.Pulse(25e-6, 8000 * np.sin(np.pi * (i + 0.5) / 50) ** 2, 0.37 * i) for i in range(steps))


CASES = {
    "two-spin": Case(
        dfs.load_molecule("two-spin"), dfs.carr_purcell(4, 1.25e-3, amplitude_hz=250e3), NOISE, dfs.pair_code(1)
    ),
    "four-spin": Case(dfs.load_molecule("crotonic-acid"), shaped(200), NOISE, dfs.pair_code(2)),
}


def timed(run: Callable[[], T], seconds: float = 1.5) -> tuple[T, float]:
    """The result and the best time of as many runs as fit into `seconds`, and at least one."""
    times: list[float] = []
    while sum(times) < seconds:
        began = time.perf_counter()
        result = run()
        times.append(time.perf_counter() - began)
    return result, min(times)


def cumulant(case: Case) -> dfs.Channel:
    """Without the warning on the method's range: the true error is printed beside it."""
    with warnings.catch_warnings(action="ignore", category=dfs.AccuracyWarning):
        return dfs.average_channel(*case, method="cumulant")
