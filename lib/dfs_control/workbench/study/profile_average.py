"""The RF scales on which a study averages its pulse's error over the sample's continuous profile."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

from dfs_control.design.task import Task
from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Conditions
from dfs_control.nmr.neighbours import simulated
from dfs_control.nmr.rf_profile import gauss_quadrature
from dfs_control.nmr.spectrometer import Spectrometer
from dfs_control.nmr.spins import SpinSystem

_NODES = (3, 4, 5, 7, 10, 14, 20, 28)  # the quadratures that are tried, from the cheapest on
_AGREEMENT = 0.003  # of the total error; the report shows three digits


def converged_scales(
    system: SpinSystem, played: Sequence, gate: Array, code: Code, lab: Spectrometer, total_error: float
) -> dict[float, float] | None:
    """The fewest scales, with their weights, that average the pulse's error over the profile. None if RF is even.

    The coherent error is what changes quickly with the RF scale, and it is cheap. So it decides, for the first state of
    any undriven nuclei: it must agree with that on over twice as many scales.
    """
    if not lab.rf_scales:
        return None
    listed = lab.rf_scales
    part = simulated(system, code)
    first_pattern = part.patterns and {next(iter(part.patterns)): 1.0}

    @cache
    def coherent_error(nodes: int) -> float:
        scales = gauss_quadrature(listed, nodes)
        conditions = Conditions(None, scales, spectrometer=replace(lab, rf_scales=None), patterns=first_pattern)
        task = Task(part.system, part.code, gate, conditions)
        return task.coherent_error(conditions.isochromats(part.system), played)

    for nodes in _NODES:
        finer = coherent_error(2 * nodes + 1)
        difference = abs(coherent_error(nodes) - finer)
        if difference <= _AGREEMENT * max(total_error, finer):
            return gauss_quadrature(listed, nodes)
    message = f"the pulse is so sensitive to the RF scale that its average error is good only to {difference:.0e}"
    check.warn(message, stacklevel=2)
    return gauss_quadrature(listed, nodes)
