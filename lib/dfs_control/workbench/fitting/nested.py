"""Nested models with more and more terms: how many terms the data support, and each parameter's interval."""

from __future__ import annotations

from dataclasses import replace

from dfs_control.workbench.fitting import starts
from dfs_control.workbench.fitting.likelihood import Estimate, Likelihood, by_chi2
from dfs_control.workbench.fitting.profile import End, Profile

MAX_TERMS = 6  # of free τc, in one fit
CONFIDENCE = 0.95  # of each interval
SIGNIFICANCE = 1e-3  # the chance of a false alarm, in the tests for a bad fit, for a feature and for one more term
MIN_SCATTER = 1e-5  # of the largest signal; the least standard deviation that is inferred from the residuals


class NestedFits:
    """The fits with each number of terms, made when they are first needed, each starting from the one before.

    In every method, `terms` counts the terms of free τc. Those of fixed τc come on top. A model with a beat starts from
    the fits that are `without_beat`.
    """

    def __init__(self, likelihood: Likelihood, without_beat: NestedFits | None = None) -> None:
        self.without_beat = without_beat
        self.likelihood = likelihood
        self.points = len(likelihood.decays.signals)
        self.sigma_is_known = likelihood.decays.sigma is not None
        self.fixed_terms = len(likelihood.fixed_log_taus)
        has_plain_rate = "r2" in likelihood.model.fitted or likelihood.model.known_r2 > 0
        self.min_terms = 0 if self.fixed_terms or has_plain_rate else 1
        self._minima: dict[int, list[Estimate]] = {}  # by the number of terms, fixed ones included

    def degrees_of_freedom(self, terms: int) -> int:
        """The points, less the parameters that are fitted."""
        size = self.likelihood.first_term + 2 * (self.fixed_terms + terms)
        return self.points - int(self.likelihood.free_mask(size).sum())

    def minima(self, terms: int) -> list[Estimate]:
        """The local minima of χ², with the best first."""
        all_terms = self.fixed_terms + terms
        if all_terms not in self._minima:
            if self.without_beat:
                simpler = self.without_beat.best(terms).parameters
                guesses = [simpler, *starts.with_a_beat(self.likelihood, simpler)]
            elif all_terms == 0:
                guesses = [starts.without_noise(self.likelihood)]
            elif all_terms == 1:
                guesses = starts.with_one_term(self.likelihood)
            else:
                guesses = starts.with_a_further_term(self.likelihood, self.best(terms - 1).parameters)
            estimates = [self.likelihood.minimise(guess) for guess in guesses]
            self._minima[all_terms] = sorted(estimates, key=by_chi2)
        return self._minima[all_terms]

    def best(self, terms: int) -> Estimate:
        return self.minima(terms)[0]

    def reduced_chi2(self, terms: int) -> float:
        return self.best(terms).chi2 / self.degrees_of_freedom(terms)

    def residual_variance(self, terms: int) -> float:
        """The variance of a weighted residual: 1 if sigma is known, and otherwise estimated from the fit."""
        if self.sigma_is_known:
            return 1.0
        return max(MIN_SCATTER**2, self.reduced_chi2(terms))

    def critical_change(self, terms: int, *, parameters: int, chance: float) -> float:
        """The change in χ² that so many needless parameters would exceed only with this chance.

        It comes from the χ² distribution if sigma is known, and from the F distribution if it is estimated.
        """
        from scipy.special import chdtri, fdtri

        if self.sigma_is_known:
            return float(chdtri(parameters, chance))
        critical_f = fdtri(parameters, self.degrees_of_freedom(terms), 1 - chance)
        return float(parameters * critical_f * self.residual_variance(terms))

    def significant_gain(self, terms: int, parameters: int) -> float:
        """By how much χ² must have fallen for the last so many parameters of this fit to be needed."""
        needed = self.critical_change(terms, parameters=parameters, chance=SIGNIFICANCE)
        if self.sigma_is_known:  # a sigma that is too small must not make every further parameter look significant
            needed *= max(1.0, self.reduced_chi2(terms))
        return needed

    def supported_terms(self, most: int = MAX_TERMS) -> int:
        """Add terms for as long as each lowers χ² significantly, by a likelihood-ratio test or an F test."""
        terms = self.min_terms
        while terms < most and self.degrees_of_freedom(terms + 1) > 0:
            gain = self.best(terms).chi2 - self.best(terms + 1).chi2
            if gain < self.significant_gain(terms + 1, parameters=2):
                break
            terms += 1
        return terms

    def threshold(self, terms: int) -> float:
        """The χ² at which a confidence interval ends."""
        return self.best(terms).chi2 + self.critical_change(terms, parameters=1, chance=1 - CONFIDENCE)

    def interval(self, terms: int, index: int, threshold: float) -> tuple[End, End]:
        """The two ends of the range in which the profile of the parameter at `index` stays under `threshold`.

        With a single free term, the other local minima that fit as well widen it. With more, another minimum may
        have the same terms in a different order, so only the best is used.
        """
        profile = Profile(self.likelihood, self.best(terms), index, threshold)
        low = profile.end(-1)
        high = profile.end(+1)
        if terms > 1 or not (terms or self.without_beat):
            return low, high
        good_minima = [minimum for minimum in self.minima(terms) if minimum.chi2 < threshold]
        for minimum in good_minima:
            profile = Profile(self.likelihood, minimum, index, threshold)
            if minimum.parameters[index] < low.value:
                low = profile.end(-1)
            if minimum.parameters[index] > high.value:
                high = profile.end(+1)
        return low, high

    def with_features(self, *features: str, **changes: float) -> NestedFits:
        """The fits of the same decays by a model that has these features too."""
        model = self.likelihood.model
        wider = replace(model, fitted=model.fitted.union(features), **changes)  # type: ignore[arg-type]
        if "beat" in features:
            return NestedFits(Likelihood(self.likelihood.decays, wider), without_beat=self)
        without_beat = self.without_beat and self.without_beat.with_features(*features, **changes)
        return NestedFits(Likelihood(self.likelihood.decays, wider), without_beat)
