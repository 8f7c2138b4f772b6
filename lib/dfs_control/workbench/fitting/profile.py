"""The end of a confidence interval, by the profile likelihood.

The profile of one parameter is χ² minimised over all the others. An interval ends where it passes a threshold.
"""

import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.likelihood import R2, Likelihood, Minimum, by_chi2

_FIRST_STEP = 1.5  # times the half-width that the interval would have if no other parameter could vary
_MAX_STEP = 2.0  # in a natural logarithm; each minimisation must start near its minimum
_MAX_TANGENT = 3  # the other parameters are extrapolated by at most so many times the step
_MAX_DISTANCE = 12.0  # in ln Ω²; an interval that reaches farther from the best value is taken to be open
_MAX_REFINEMENTS = 3  # of the bracket around an end; each costs a minimisation or two
_PRECISION = 0.02  # relative, in the square root of the rise in χ²; a bracket that ends so close is not refined


class End(NamedTuple):
    """One end of an interval."""

    value: float  # ±inf if the interval is open on this side
    parameters: Array  # all of them, at that end or as far out as it was followed


class Profile(NamedTuple):
    """The profile of the parameter at `place`, followed outwards from a minimum until χ² passes `threshold`."""

    likelihood: Likelihood
    minimum: Minimum
    place: int
    threshold: float

    def end(self, direction: int) -> End:
        """The lower (-1) or upper (+1) end of the interval. The steps double until one passes the threshold."""
        likelihood, inside, place, threshold = self
        # The slope with the other parameters held. The profile can only be flatter than that.
        slope = np.linalg.norm(likelihood.jacobian(inside.parameters)[:, place]) + 1e-100
        distance = _FIRST_STEP * math.sqrt(threshold - inside.chi2) / slope
        tangent = np.zeros_like(inside.parameters)  # how the parameters change along the profile
        while True:
            value = inside.parameters[place]
            step = direction * min(_MAX_STEP, distance)
            if place == R2:
                step = max(step, -value)  # a rate cannot be negative
            if step == 0:
                return End(0.0, inside.parameters)
            outside = self._at(value + step, inside, tangent)
            if outside.chi2 > threshold:
                return self._crossing(inside, outside, tangent)
            if self._is_out_of_range(value + step):
                return End(direction * math.inf, outside.parameters)
            tangent = np.clip((outside.parameters - inside.parameters) / step, -_MAX_TANGENT, _MAX_TANGENT)
            inside = outside
            distance = 2 * abs(step)

    def _is_out_of_range(self, value: float) -> bool:
        """Whether the parameter has gone so far that the data cannot bound it on this side."""
        likelihood, (_, best), place, _ = self
        if place == R2:  # the data bound it from above, since they hold some signal
            return value > _MAX_DISTANCE + 2 * best[place]
        if place in range(len(best))[likelihood.log_taus]:
            return not likelihood.min_log_tau < value < likelihood.max_log_tau
        return abs(value - best[place]) > _MAX_DISTANCE

    def _at(self, value: float, nearby: Minimum, tangent: Array) -> Minimum:
        """The point of the profile at this value of the parameter.

        The minimisation starts from a nearby point, moved along the tangent. If it ends above the threshold, it may
        have missed the minimum, so it is repeated with the other parameters starting where they were.
        """
        likelihood, _, place, threshold = self
        unmoved = nearby.parameters.copy()
        moved = unmoved + (value - unmoved[place]) * tangent
        moved[place] = unmoved[place] = value
        estimate = likelihood.minimise(moved, held=place)
        if estimate.chi2 > threshold and tangent.any():
            return min(estimate, likelihood.minimise(unmoved, held=place), key=by_chi2)
        return estimate

    def _height(self, estimate: Minimum) -> float:
        """The square root of the rise in χ², which is nearly linear in the parameter. It is 1 at the threshold."""
        return math.sqrt(max(0, estimate.chi2 - self.minimum.chi2) / (self.threshold - self.minimum.chi2))

    def _crossing(self, inside: Minimum, outside: Minimum, tangent: Array, refinements: int = _MAX_REFINEMENTS) -> End:
        """Where the profile passes the threshold between two points, by the method of false position."""
        below = 1 - self._height(inside)
        above = self._height(outside) - 1
        between = inside.parameters + below / (below + above) * (outside.parameters - inside.parameters)
        if not refinements or min(below, above) < _PRECISION:
            return End(float(between[self.place]), between)
        middle = self._at(between[self.place], inside, tangent)
        bracket = (inside, middle) if middle.chi2 > self.threshold else (middle, outside)
        return self._crossing(*bracket, tangent, refinements - 1)
