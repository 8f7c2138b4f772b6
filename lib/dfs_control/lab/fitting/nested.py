"""Nested models with more and more terms: how many terms the data support, and each parameter's interval."""

from __future__ import annotations

from dfs_control.lab.fitting.likelihood import Estimate, Likelihood
from dfs_control.lab.fitting.profile import Profile

MAX_TERMS = 6  # of free τc, in one fit
CONFIDENCE = 0.95  # of each interval
SIGNIFICANCE = 1e-3  # the chance of a false alarm, in the test for a bad fit and in that for one more term
MIN_SCATTER = 1e-5  # of the largest signal; the least standard deviation that is inferred from the residuals

Interval = tuple[float, float]


class NestedFits:
    """The fits with each number of terms, made when they are first needed, each starting from the one before.

    In every method, `terms` counts the terms of free τc. Those of fixed τc come on top.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.points = len(likelihood.decays.signals)
        self.sigma_is_known = likelihood.decays.sigma is not None
        self.fixed_terms = len(likelihood.fixed_log_taus)
        self.min_terms = 0 if self.fixed_terms else 1
        self._minima: list[list[Estimate]] = []  # entry k holds the local minima with k + 1 terms in all

    def degrees_of_freedom(self, terms: int) -> int:
        """The points, less the amplitude, the Ω of each fixed term, and the Ω and τc of each free one."""
        return self.points - 1 - self.fixed_terms - 2 * terms

    def minima(self, terms: int) -> list[Estimate]:
        """The local minima of χ², with the best first."""
        all_terms = self.fixed_terms + terms
        while len(self._minima) < all_terms:
            previous = self._minima[-1][0].parameters if self._minima else None
            self._minima.append(self.likelihood.minima(previous))
        return self._minima[all_terms - 1]

    def best(self, terms: int) -> Estimate:
        return self.minima(terms)[0]

    def reduced_chi2(self, terms: int) -> float:
        return self.best(terms).chi2 / self.degrees_of_freedom(terms)

    def residual_variance(self, terms: int) -> float:
        """The variance of a weighted residual: 1 if sigma is known, and otherwise estimated from the fit."""
        if self.sigma_is_known:
            return 1.0
        return max(MIN_SCATTER**2, self.reduced_chi2(terms))

    def _critical_change(self, terms: int, *, parameters: int, chance: float) -> float:
        """The change in χ² that so many needless parameters would exceed only with this chance.

        It comes from the χ² distribution if sigma is known, and from the F distribution if it is estimated.
        """
        from scipy.special import chdtri, fdtri

        if self.sigma_is_known:
            return float(chdtri(parameters, chance))
        critical_f = fdtri(parameters, self.degrees_of_freedom(terms), 1 - chance)
        return float(parameters * critical_f * self.residual_variance(terms))

    def supported_terms(self) -> int:
        """Add terms for as long as each lowers χ² significantly, by a likelihood-ratio test or an F test."""
        terms = self.min_terms
        while terms < MAX_TERMS and self.degrees_of_freedom(terms + 1) > 0:
            needed = self._critical_change(terms + 1, parameters=2, chance=SIGNIFICANCE)
            if self.sigma_is_known:  # a sigma that is too small must not make every further term look significant
                needed *= max(1.0, self.reduced_chi2(terms + 1))
            improvement = self.best(terms).chi2 - self.best(terms + 1).chi2
            if improvement < needed:
                break
            terms += 1
        return terms

    def interval(self, terms: int, index: int) -> Interval:
        """The confidence interval of the parameter at `index`, from its profile.

        With a single free term, the other local minima that fit as well widen it. With more, another minimum may
        have the same terms in a different order, so only the best is used.
        """
        best = self.best(terms)
        threshold = best.chi2 + self._critical_change(terms, parameters=1, chance=1 - CONFIDENCE)
        profile = Profile(self.likelihood, best, index, threshold)
        low = profile.end(-1)
        high = profile.end(+1)
        if terms != 1:
            return low, high
        good_minima = [minimum for minimum in self.minima(terms) if minimum.chi2 < threshold]
        for minimum in good_minima:
            profile = Profile(self.likelihood, minimum, index, threshold)
            if minimum.parameters[index] < low:
                low = profile.end(-1)
            if minimum.parameters[index] > high:
                high = profile.end(+1)
        return low, high
