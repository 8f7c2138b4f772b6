"""Parts of a request in the plain numbers, lists and dictionaries that a report stores as JSON."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.noise import ControlNoise, NoiseTerm


def plain_time(time: float) -> float | str:
    """JSON has no infinity."""
    return time if time < math.inf else "inf"


def plain_entries(matrix: Array) -> list[list[float]]:
    """The entries that are not zero, each as [row, column, real part, imaginary part]."""
    return [[i, j, float(matrix[i, j].real), float(matrix[i, j].imag)] for i, j in np.argwhere(matrix).tolist()]


def plain_noise(source: NoiseTerm) -> dict[str, Any]:
    tau_c = plain_time(source.tau_c)
    if isinstance(source, ControlNoise):
        return {"control": list(source._names), "rms": source.rms, "tau_c": tau_c}
    if source.operator is not None:
        return {"rms_hz": source.rms_hz, "tau_c": tau_c, "operator": plain_entries(source.operator)}
    return {"rms_hz": source.rms_hz, "tau_c": tau_c, "weights": source.weights and list(source.weights)}


def if_given(**settings: Any) -> dict[str, Any]:
    """Those of the settings that are not None, False or empty."""
    return {name: value for name, value in settings.items() if value}
