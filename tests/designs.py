"""The search's cost, for the tests of its derivatives."""

import numpy as np
import pytest

from dfs_control.design.gate import hardware_for
from dfs_control.design.mean_cost import MeanCost
from dfs_control.design.request import Request


def cost_of(*arguments, dtype=complex, **options):
    """The cost for these arguments of `design_gate`, which include a duration. Its `pulse` is the parametrisation."""
    hardware = hardware_for(Request(*arguments, **options))
    return MeanCost(hardware, hardware.members(), hardware.parametrisation(hardware.request.duration), dtype)


def assert_gradient(cost, rel=1e-5):
    random = np.random.default_rng(0)
    x = cost.pulse.random(random)
    gradient, _ = cost(x).slopes()
    for step in 1e-6 * random.normal(size=(3, len(x))):
        assert gradient @ step == pytest.approx((cost(x + step).value - cost(x - step).value) / 2, rel=rel)
