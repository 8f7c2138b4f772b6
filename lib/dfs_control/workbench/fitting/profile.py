"""Confidence intervals by the profile likelihood.

The profile of one parameter is χ² minimised over all the others. An interval ends where it passes a threshold.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.workbench.fitting.likelihood import R2, WIDE_MARGIN, Estimate, Likelihood, by_chi2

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
    minimum: Estimate
    place: int
    threshold: float

    @property
    def axis(self) -> Array:
        """The direction in which this parameter alone changes."""
        return np.eye(len(self.minimum.parameters))[self.place]

    def end(self, direction: int) -> End:
        """The lower (-1) or upper (+1) end of the interval."""
        step = direction * self._first_step()
        inside = self.minimum
        tangent = self.axis
        least = 0.0 if self.place == R2 else -math.inf
        while True:
            step = max(step, least - self._value(inside))
            if step == 0:
                return End(least, inside.parameters)
            outside = self._at(self._value(inside) + step, inside, tangent)
            if outside.chi2 > self.threshold:
                return self._crossing(inside, outside, tangent)
            tangent = np.clip((outside.parameters - inside.parameters) / step, -_MAX_TANGENT, _MAX_TANGENT)
            inside = outside
            if self._is_out_of_range(inside):
                return End(direction * math.inf, inside.parameters)
            step = direction * min(_MAX_STEP, 2 * abs(step))

    def _value(self, estimate: Estimate) -> float:
        return estimate.parameters[self.place]

    def _root_of_rise(self, chi2: float) -> float:
        """The square root of the rise of χ² above the minimum, which is nearly linear in the parameter."""
        return math.sqrt(max(0.0, chi2 - self.minimum.chi2))

    def _first_step(self) -> float:
        """From the slope with the other parameters held. The profile can only be flatter than that."""
        derivatives = self.likelihood.jacobian(self.minimum.parameters)[:, self.place]
        slope = max(float(np.linalg.norm(derivatives)), 1e-100)
        return min(_MAX_STEP, _FIRST_STEP * self._root_of_rise(self.threshold) / slope)

    def _is_out_of_range(self, estimate: Estimate) -> bool:
        """Whether the parameter has gone so far that the data cannot bound it on this side."""
        value = self._value(estimate)
        if self.place == R2:  # the data bound it from above, since they hold some signal
            return value > _MAX_DISTANCE + 2 * self._value(self.minimum)
        if self.likelihood.is_log_tau(self.place):
            return not self.likelihood.min_log_tau < value < self.likelihood.max_log_tau
        return abs(value - self._value(self.minimum)) > _MAX_DISTANCE

    def _at(self, value: float, nearby: Estimate, tangent: Array) -> Estimate:
        """The point of the profile at this value of the parameter.

        The minimisation starts from a nearby point, moved along the tangent. If it ends above the threshold, it may
        have missed the minimum, so it is repeated with the other parameters starting where they were.
        """
        change = value - self._value(nearby)
        along_tangent = nearby.parameters + change * tangent
        along_axis = nearby.parameters + change * self.axis
        estimate = self.likelihood.minimise(along_tangent, held=self.place, tau_margin=WIDE_MARGIN)
        if estimate.chi2 > self.threshold and not np.array_equal(along_tangent, along_axis):
            second_estimate = self.likelihood.minimise(along_axis, held=self.place, tau_margin=WIDE_MARGIN)
            return min(estimate, second_estimate, key=by_chi2)
        return estimate

    def _interpolate(self, inside: Estimate, outside: Estimate) -> tuple[float, bool]:
        """The value between two points at which χ² reaches the threshold, and whether one of them is nearly there."""
        low = self._root_of_rise(inside.chi2)
        high = self._root_of_rise(outside.chi2)
        target = self._root_of_rise(self.threshold)
        width = self._value(outside) - self._value(inside)
        value = self._value(inside) + width * (target - low) / (high - low)
        return value, min(target - low, high - target) < _PRECISION * target

    def _crossing(self, inside: Estimate, outside: Estimate, tangent: Array) -> End:
        """Where the profile passes the threshold between two points, by the method of false position."""
        value, is_precise = self._interpolate(inside, outside)
        for _ in range(_MAX_REFINEMENTS):
            if is_precise:
                break
            middle = self._at(value, inside, tangent)
            if middle.chi2 <= self.threshold:
                inside = middle
            else:
                outside = middle
            value, is_precise = self._interpolate(inside, outside)
        share = (value - self._value(inside)) / (self._value(outside) - self._value(inside))
        return End(float(value), inside.parameters + share * (outside.parameters - inside.parameters))
