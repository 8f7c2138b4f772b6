"""Reporting on a finished search. Whatever goes wrong here, the pulse is returned with the best report there is."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from dfs_control.lab.design.search import Search, progress_bar
from dfs_control.lab.design.task import Task
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.design import Design, Report
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.channel import solve
from dfs_control.nmr.conditions import Case, Conditions
from dfs_control.nmr.other_nuclei import static_warning
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.threads import each_case
from dfs_control.solvers.unitary import propagator

_BUDGET_SHARE = 0.5  # of the search's time budget, which the report may take on top
_LEAST_SECONDS = 2.0  # that each case is allowed, however small the budget
_LEAST_SECONDS_IF_SLOW = 10.0  # the same with a probe or relaxation, which take more slices
_TOL = 1e-6  # the accuracy that is asked of the solvers
_GOOD_ENOUGH = 1e-4  # the cumulant is unlikely to beat an exact result of this accuracy, and is then not tried
_OVERFIT_FACTOR = 3  # a pulse is overfitted if its error between the cases is this many times their mean error
_OVERFIT_MARGIN = 1e-3  # and this much more, so that a small error brings no warning


def _mean_error(design: Design) -> float:
    return design.report.mean_error


class _Reporter:
    """Makes the report of a pulse. `shortfalls` collects the reasons why it is less accurate than was asked."""

    def __init__(self, task: Task, search: Search, settings: dict[str, Any]) -> None:
        self.task = task
        self.search = search
        self.settings = task.settings() | settings | search.settings
        self.cases = task.conditions.cases(task.system)
        self.nominal = task.conditions.nominal(task.system)
        if not any(case.is_nominal for case in self.cases):  # The report needs them, but they add nothing to the mean.
            self.cases += [case._replace(weight=0.0) for case in self.nominal]
        self.seconds_per_case = max(_LEAST_SECONDS, _BUDGET_SHARE * search.time_budget / len(self.cases))
        if task.conditions.spectrometer.ring_time or task.system.relaxes:
            self.seconds_per_case = max(self.seconds_per_case, _LEAST_SECONDS_IF_SLOW)
        self.shortfalls: list[str] = []

    def _nominal_mean(self, values: Iterable[float]) -> float:
        """The mean over the nominal cases, which differ only in the states of the undriven nuclei."""
        return math.fsum(case.weight * value for case, value in zip(self.nominal, values, strict=True))

    def _design(self, sequence: Sequence, method: str, **errors: float) -> Design:
        settings = dict(self.settings)
        if method != "exact":
            settings["report_method"] = method
        report = Report(
            coherent_error=self._nominal_mean(self.task.coherent_error(case, sequence) for case in self.nominal),
            iterations=self.search.iterations,
            stopped=self.search.stopped,
            settings=settings,
            **errors,
        )
        return Design(sequence, report)

    def estimated(self, sequence: Sequence) -> Design:
        """The last resort: a report with the search's own cost for both errors, and the leakage without noise."""
        task = self.task
        cost = min(1.0, max(0.0, self.search.lowest))
        in_code = task.code_space.conj().T @ propagator(task.system, sequence) @ task.encoding.states
        kept = float((abs(in_code) ** 2).sum()) / in_code.shape[1]
        leakage = max(0.0, 1 - kept)
        return self._design(sequence, "search cost", error=cost, mean_error=cost, leakage=leakage, accuracy=1.0)

    def _channel(self, case: Case, sequence: Sequence) -> Channel:
        """By the exact method or, where that does not converge in the time allowed, by the cumulant if it is better."""
        problem = (case.system, case.played(sequence), self.task.code, Conditions(self.task.conditions.noise))
        exact: Channel | None = None
        try:
            exact, shortfall = solve(*problem, Method("exact", _TOL, seconds=self.seconds_per_case))
        except Exception as error:  # noqa: BLE001 - whatever the failure, the cumulant may still work
            shortfall = f"the exact method failed: {error}"
        if shortfall:
            self.shortfalls.append(shortfall)
        if exact is not None and exact.error <= _GOOD_ENOUGH:
            return exact
        try:
            cumulant, _ = solve(*problem, Method("cumulant", _TOL, seconds=self.seconds_per_case))
        except Exception:
            if exact is None:
                raise
            return exact
        if exact is not None and exact.error < cumulant.error:
            return exact
        return cumulant

    def _leakage(self, channel: Channel) -> float:
        """The population that leaves the whole code, even where only some of its states are prepared."""
        logical = len(self.task.gate)
        code_space = self.task.code_space
        final_state = channel.apply(np.eye(logical) / logical)
        kept = np.vdot(code_space, final_state @ code_space).real
        return float(np.clip(1 - kept, 0, 1))

    def simulated(self, sequence: Sequence, bar: Any) -> Design:
        """The pulse with a report from simulating every case. Each case advances the progress bar."""

        def channel_of(case: Case) -> Channel:
            channel = self._channel(case, sequence)
            bar.update()
            return replace(channel, _start=self.task.ending)  # Its fidelity is then measured against the final states.

        channels = list(each_case(2**self.task.system.spins)(channel_of, self.cases))
        errors = [1 - channel.fidelity(self.task.gate) for channel in channels]
        is_nominal = [case.is_nominal for case in self.cases]
        return self._design(
            sequence,
            "exact" if all(channel.method == "exact" for channel in channels) else "cumulant",
            error=self._nominal_mean(compress(errors, is_nominal)),
            mean_error=math.fsum(case.weight * error for case, error in zip(self.cases, errors, strict=True)),
            leakage=self._nominal_mean(map(self._leakage, compress(channels, is_nominal))),
            accuracy=float(max(channel.error for channel in channels)),
        )


def _overfitting_warning(task: Task, design: Design) -> str | None:
    """A long pulse can be right at each value that it was designed for, and wrong between them."""
    for case in task.conditions.between(task.system):
        error = task.coherent_error(case, design.sequence)
        if error > _OVERFIT_FACTOR * design.report.mean_error + _OVERFIT_MARGIN:
            return (
                f"the pulse fails between the values it was designed for: its error is {error:.1e} at RF scale "
                f"{case.rf_scale:g} and offset {case.offset_hz:g} Hz; if the spread is continuous, give more closely "
                "spaced values"
            )
    return None


def _shortfall_warning(shortfalls: list[str], report: Report) -> str | None:
    if not shortfalls:
        return None
    reasons = "; ".join(dict.fromkeys(shortfalls))  # each once, in order
    return (
        f"the pulse is kept, but its report falls short: {reasons}. Its errors "
        f"are from {report.method!r} and good to {report.accuracy:.0e}; average_channel can judge it again"
    )


def _missed_target_warning(target_error: float, report: Report, advice: str) -> str | None:
    if 0 < target_error < report.mean_error and report.stopped != "interrupted":
        return (
            f"the design's error is {report.mean_error:.1e}, above target_error={target_error:g} "
            f"(search ended by: {report.stopped}); {advice}"
        )
    return None


def _warn(messages: list[str | None], design: Design) -> None:
    """Each warning carries the design, so that a filter that turns warnings into errors loses nothing."""
    for message in messages:
        if message:
            warning = AccuracyWarning(message)
            vars(warning)["design"] = design
            warnings.warn(warning, stacklevel=5)  # at the designer's caller


def unjudged(task: Task, search: Search, sequence: Sequence, settings: dict[str, Any]) -> Design:
    """The pulse with only the search's own cost for a report, which takes no time."""
    return _Reporter(task, search, settings).estimated(sequence)


def judge(
    task: Task,
    search: Search,
    candidates: list[Sequence],
    settings: dict[str, Any],
    advice: str,
    flips_error: Callable[[Sequence], float] | None = None,
) -> Design:
    """The best of the candidates, with its report. The first candidate is the search's result.

    `advice` ends the warning about a missed target. `flips_error` bounds what the report misses by taking undriven
    nuclei to be static.
    """
    reporter = _Reporter(task, search, settings)
    designs = []
    messages = []
    try:
        with progress_bar(len(candidates) * len(reporter.cases), "report", search.progress) as bar:
            for sequence in candidates:
                designs.append(reporter.simulated(sequence, bar))
        best = min(designs, key=_mean_error)
        messages.append(_overfitting_warning(task, best))
        from_flips = flips_error(best.sequence) if flips_error else 0.0
        designs = [Design(best.sequence, replace(best.report, accuracy=best.report.accuracy + from_flips))]
        messages.append(static_warning(from_flips))
    except KeyboardInterrupt:
        search.stopped = "interrupted"
        reporter.shortfalls.append("it was interrupted")
    except Exception as error:  # noqa: BLE001 - no failure of the report may lose the result of a long search
        reporter.shortfalls.append(f"{type(error).__name__}: {error}")

    best = min(designs, key=_mean_error) if designs else reporter.estimated(candidates[0])
    design = Design(best.sequence, replace(best.report, stopped=search.stopped))
    messages.append(_shortfall_warning(reporter.shortfalls, design.report))
    messages.append(_missed_target_warning(search.target, design.report, advice))
    _warn(messages, design)
    return design
