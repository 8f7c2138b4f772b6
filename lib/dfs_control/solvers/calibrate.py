"""Tuning one parameter of a sequence, as one does at the spectrometer."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.noise_free import gate_fidelity


def calibrate(
    system: SpinSystem,
    build: Callable[[float], Sequence],
    values: ArrayLike,
    gate: ArrayLike,
    *,
    code: Code | None = None,
) -> float:
    """The value for which `build(value)` makes the gate best without noise: the best of `values`, then refined
    between its neighbours. The fidelity can oscillate at the shift differences, so give a fine grid.

    >>> import dfs_control as dfs
    >>> pair, x90 = SpinSystem([300, -300], {(0, 1): 50}, "weak"), dfs.pauli_rotation("x", np.pi / 2)
    >>> tau = calibrate(pair, lambda tau: dfs.carr_purcell(4, tau), [1e-3, 1.3e-3, 2e-3], x90, code=dfs.pair_code(1))
    >>> round(tau, 7)
    0.00125
    """
    from scipy.optimize import minimize_scalar

    grid = np.unique(check.finite_array("values", values))
    if len(grid) < 2:
        raise check.refuse("values", "at least two different numbers", values)

    def error(value: float) -> float:
        return 1 - gate_fidelity(system, build(float(value)), gate, code=code)

    errors = [error(value) for value in grid]
    best = int(np.argmin(errors))
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(error, bounds=(low, high), method="bounded", options={"xatol": 1e-6 * (high - low)})
    return float(refined.x if refined.fun < errors[best] else grid[best])
