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
from dfs_control.model.conditions import Case, Conditions
from dfs_control.model.design import Design, Report
from dfs_control.model.sequences import Sequence
from dfs_control.solvers.average import solve
from dfs_control.solvers.ensemble import Method
from dfs_control.solvers.other_nuclei import static_warning
from dfs_control.solvers.shared.threads import each_case
from dfs_control.solvers.unitary import propagator

_BUDGET_SHARE = 0.5  # of the search's time budget that the report may take on top
_LEAST_SECONDS = 2.0  # that each RF scale and offset is allowed, however small the budget
_LEAST_IN_A_LAB = 10.0  # the same with a probe or relaxation, which take more slices
_TOL, _GOOD_ENOUGH = 1e-6, 1e-4  # the cumulant is unlikely to beat the second


class _Judge:
    def __init__(self, task: Task, search: Search, settings: dict[str, Any]) -> None:
        self.task, self.search, self.settings = task, search, task.settings() | settings | search.settings
        self.cases, self.nominal = task.conditions.cases(task.system), task.conditions.nominal(task.system)
        if not any(case.is_nominal for case in self.cases):
            self.cases += [case._replace(weight=0.0) for case in self.nominal]
        self.seconds = max(_LEAST_SECONDS, _BUDGET_SHARE * search.budget / len(self.cases))
        if task.conditions.spectrometer.ring_time or task.system.relaxes:
            self.seconds = max(self.seconds, _LEAST_IN_A_LAB)
        self.troubles: list[str] = []

    def _nominal_mean(self, values: Iterable[float]) -> float:
        """Over the states of the undriven nuclei."""
        return math.fsum(case.weight * value for case, value in zip(self.nominal, values, strict=True))

    def _design(self, sequence: Sequence, method: str, **errors: float) -> Design:
        task, search = self.task, self.search
        report = Report(
            coherent_error=self._nominal_mean(task.coherent_error(case, sequence) for case in self.nominal),
            iterations=search.iterations,
            stopped=search.stopped,
            settings=self.settings | ({} if method == "exact" else {"report_method": method}),
            **errors,
        )
        return Design(sequence, report)

    def estimated(self, sequence: Sequence) -> Design:
        """With the search's own cost for both errors, and the leakage without noise."""
        task, cost = self.task, min(1.0, max(0.0, self.search.lowest))
        reached = task.code_space.conj().T @ propagator(task.system, sequence) @ task.encoding.states
        leakage = max(0.0, 1 - float((abs(reached) ** 2).sum()) / reached.shape[1])
        return self._design(sequence, "search cost", error=cost, mean_error=cost, leakage=leakage, accuracy=1.0)

    def _channel(self, case: Case, sequence: Sequence) -> Channel:
        """By the exact method or, where that does not converge in the time allowed, by the cumulant if it is better."""
        arguments = case.system, case.played(sequence), self.task.code, Conditions(self.task.conditions.noise)
        found = []
        try:
            channel, trouble = solve(*arguments, Method("exact", _TOL, seconds=self.seconds))
            found.append(channel)
        except Exception as error:
            trouble = f"the exact method failed: {error}"
        if trouble:
            self.troubles.append(trouble)
        if not found or found[0].error > _GOOD_ENOUGH:
            try:
                found.append(solve(*arguments, Method("cumulant", _TOL, seconds=self.seconds))[0])
            except Exception:
                if not found:
                    raise
        return min(reversed(found), key=lambda channel: channel.error)

    def _leakage(self, channel: Channel) -> float:
        """From the whole code, even where only some of its states are prepared."""
        logical, code_space = len(self.task.gate), self.task.code_space
        kept = np.vdot(code_space, channel.apply(np.eye(logical) / logical) @ code_space).real
        return float(np.clip(1 - kept, 0, 1))

    def simulated(self, sequence: Sequence, bar: Any) -> Design:
        def channel_of(case: Case) -> Channel:
            channel = self._channel(case, sequence)
            bar.update()
            return replace(channel, _start=self.task.ending)  # that its fidelity refers to

        channels = list(each_case(self.task.system)(channel_of, self.cases))
        errors = [1 - channel.fidelity(self.task.gate) for channel in channels]
        nominal = [case.is_nominal for case in self.cases]
        return self._design(
            sequence,
            "exact" if all(channel.method == "exact" for channel in channels) else "cumulant",
            error=self._nominal_mean(compress(errors, nominal)),
            mean_error=math.fsum(case.weight * error for case, error in zip(self.cases, errors, strict=True)),
            leakage=self._nominal_mean(map(self._leakage, compress(channels, nominal))),
            accuracy=float(max(channel.error for channel in channels)),
        )


def _overfitting(task: Task, design: Design) -> list[str]:
    """A long pulse can be right at each value that it was designed for, and wrong between them."""
    for case in task.conditions.between(task.system):
        error = task.coherent_error(case, design.sequence)
        if error > 3 * design.report.mean_error + 1e-3:
            return [
                f"the pulse fails between the values it was designed for: its error is {error:.1e} at RF scale "
                f"{case.rf_scale:g} and offset {case.offset_hz:g} Hz; if the spread is continuous, give more closely "
                "spaced values"
            ]
    return []


def judge(
    task: Task,
    search: Search,
    candidates: list[Sequence],
    settings: dict[str, Any],
    advice: str,
    flips_error: Callable[[Sequence], float] | None = None,
) -> Design:
    """The best of the candidates, of which the first is the search's result. `advice` is for a missed target.

    `flips_error` bounds what the report misses by taking undriven nuclei to be static.
    """
    court, designs, messages = _Judge(task, search, settings), [], []
    try:
        with progress_bar(len(candidates) * len(court.cases), "report", search.progress) as bar:
            for sequence in candidates:
                designs.append(court.simulated(sequence, bar))
        best = min(designs, key=lambda design: design.report.mean_error)
        messages += _overfitting(task, best)
        from_flips = flips_error(best.sequence) if flips_error else 0.0
        designs = [Design(best.sequence, replace(best.report, accuracy=best.report.accuracy + from_flips))]
        messages += filter(None, [static_warning(from_flips)])
    except (KeyboardInterrupt, Exception) as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if interrupted:
            search.stopped = "interrupted"
        court.troubles.append("it was interrupted" if interrupted else f"{type(error).__name__}: {error}")
    design = min(designs, key=lambda design: design.report.mean_error) if designs else court.estimated(candidates[0])
    report = replace(design.report, stopped=search.stopped)
    design = Design(design.sequence, report)
    if court.troubles:
        messages.append(
            f"the pulse is kept, but its report falls short: {'; '.join(dict.fromkeys(court.troubles))}. Its errors "
            f"are from {report.method!r} and good to {report.accuracy:.0e}; average_channel can judge it again"
        )
    if 0 < search.target < report.mean_error and report.stopped != "interrupted":
        messages.append(
            f"the design's error is {report.mean_error:.1e}, above target_error={search.target:g} "
            f"(search ended by: {report.stopped}); {advice}"
        )
    for message in messages:
        warning = AccuracyWarning(message)
        vars(warning)["design"] = design  # so that a filter that turns warnings into errors loses nothing
        warnings.warn(warning, stacklevel=3)
    return design
