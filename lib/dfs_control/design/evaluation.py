"""Reporting on a finished search. Whatever goes wrong here, the pulse is returned with the best report there is."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from dfs_control.design.report import POOR_ERROR, Design, Report, Rival
from dfs_control.design.search import Search
from dfs_control.design.textbook import Textbook
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.sequences import Sequence
from dfs_control.solvers.average import averaged
from dfs_control.solvers.ensemble import NOTABLE, Experiment
from dfs_control.solvers.methods import Method

_STALLED = "stalled at a poor pulse"  # what a search that has found only such a gate says, in place of "converged"
_BUDGET_SHARE = 0.5  # of the search's time budget, which the report may take on top
_LEAST_SECONDS = 2.0  # that each member of the ensemble is allowed, however small the budget
_LEAST_SECONDS_IF_SLOW = 10.0  # the same where the exact method takes more slices
_TOLS = (1e-8, 1e-6)  # the accuracy that is asked of the solvers lies between these, at a hundredth of the error
_GOOD_ENOUGH = 1e-4  # the cumulant is unlikely to beat an exact result of this accuracy, and is then not tried


def _with_report(design: Design, **changes: Any) -> Design:
    return Design(design.sequence, replace(design.report, **changes))


class Evaluation:
    """Makes the report of a pulse. `describe` gives the designer's own settings for one."""

    def __init__(self, search: Search, describe: Callable[[Sequence], dict[str, Any]]) -> None:
        self.search = search
        self.hardware = hardware = search.hardware
        self.describe = describe
        least = _LEAST_SECONDS_IF_SLOW if hardware.is_slow_to_simulate else _LEAST_SECONDS
        self.seconds = max(least, _BUDGET_SHARE * search.time_budget / len(hardware.members()))
        self.shortfalls: list[str] = []  # the reasons why the report is less accurate than was asked

    def _design(self, sequence: Sequence, method: str, **errors: float) -> Design:
        hardware = self.hardware
        settings = hardware.settings() | self.describe(sequence)
        for name in ("seed", "iterations", "time_budget", "target_error"):
            settings[name] = getattr(hardware.request, name)
        if method != "exact":
            settings["report_method"] = method
        report = Report(
            coherent_error=hardware.coherent_error(hardware.experiment(sequence)),
            iterations=self.search.iterations,
            stopped=self.search.stopped,
            settings=settings,
            **errors,
        )
        return Design(sequence, report)

    def estimated(self, sequence: Sequence) -> Design:
        """The last resort: a report with the search's own cost for both errors, and the leakage without noise."""
        target = self.hardware.whole_target
        cost = min(1.0, max(0.0, self.search.lowest))
        m = target.start.states.shape[1]
        in_code = target.end.states.conj().T @ self.hardware.experiment(sequence).noise_free().weighted[:, :m]
        leakage = max(0.0, 1 - float(np.vdot(in_code, in_code).real) / m)
        return self._design(sequence, "search cost", error=cost, mean_error=cost, leakage=leakage, accuracy=1.0)

    def _channel(self, experiment: Experiment, tol: float) -> Channel:
        """By the exact method or, where that does not converge in the time allowed, by the cumulant if it is better."""

        def by(name: str) -> tuple[Channel, str]:
            return averaged(experiment, Method(name, tol, seconds=self.seconds), bound_neglected=False)

        try:
            exact, shortfall = by("exact")
        except Exception as error:  # noqa: BLE001 - whatever the failure, the other method may do
            self.shortfalls.append(f"the exact method failed: {error}")
            return by("cumulant")[0]
        if shortfall:
            self.shortfalls.append(shortfall)
        if exact.error > max(tol, _GOOD_ENOUGH):
            with suppress(Exception):
                return min(by("cumulant")[0], exact, key=attrgetter("error"))
        return exact

    def _simulated(self, sequence: Sequence, bar: Any, tol: float | None = None) -> Design:
        """The pulse with a report from its channels: at the nominal values, and over any spread."""
        hardware = self.hardware
        gate = hardware.request.gate
        tol = tol or float(np.clip(self.search.lowest / 100, *_TOLS))
        nominal = mean = self._channel(hardware.experiment(sequence), tol)
        if hardware.spread:
            mean = self._channel(hardware.experiment(sequence, **hardware.spread), tol)
        bar.update()
        return self._design(
            sequence,
            "exact" if nominal.method == mean.method == "exact" else "cumulant",
            error=1 - nominal.fidelity(gate),
            mean_error=1 - mean.fidelity(gate),
            leakage=nominal._leakage(gate),
            accuracy=max(nominal.error, mean.error),
        )

    def _beside_the_textbook(self, design: Design, textbook: Textbook, bar: Any) -> Design:
        """The design with its rival in the report or, if the rival is better and keeps the request, the rival."""
        request = self.hardware.request
        is_close = textbook.error < 2 * design.report.mean_error
        rival = self._simulated(textbook.sequence, bar, tol=None if is_close else textbook.error / 1000)
        has_won = not (request.steps or request.bandwidth_hz) and rival.report.mean_error < design.report.mean_error
        design = rival if has_won else design
        summary = Rival(textbook.name, textbook.sequence.duration, rival.report.mean_error, has_won)
        return _with_report(design, settings=design.report.settings | {"rival": summary._asdict()})

    def _doubts(self, report: Report, advice: str) -> list[str]:
        """The warnings about a finished report."""
        doubts = []
        target = self.search.target
        if _STALLED in report.stopped:
            is_coherent = report.coherent_error > report.mean_error / 2
            cause = "it misses the gate even without noise" if is_coherent else "error_budget shows its causes"
            doubts.append(f"the search {_STALLED}, with an error of {report.mean_error:.2g}: {cause}; {advice}")
        if self.shortfalls:
            doubts.append(
                f"the pulse is kept, but its report falls short: {'; '.join(dict.fromkeys(self.shortfalls))}. Its "
                f"errors are from {report.method!r} and good to {report.accuracy:.0e}; average_channel can judge it "
                "again"
            )
        if 0 < target < report.mean_error and report.stopped != "interrupted":
            doubts.append(
                f"the design's error is {report.mean_error:.1e}, above target_error={target:g} "
                f"(search ended by: {report.stopped}); {advice}"
            )
        return doubts

    def best_of(self, candidates: list[Sequence], advice: str, textbook: Textbook | None = None) -> Design:
        """The best pulse, with its report. The first is the search's result. `advice` ends a warning about a miss."""
        search = self.search
        hardware = self.hardware
        best = None
        messages = []
        try:
            with search.progress_bar(len(candidates) + bool(textbook), "report") as bar:
                for sequence in candidates:
                    design = self._simulated(sequence, bar)
                    best = min(best or design, design, key=attrgetter("report.mean_error"))
                assert best
                if textbook:
                    best = self._beside_the_textbook(best, textbook, bar)
            messages.append(hardware.overfitting(best))
            ensemble = hardware.experiment(best.sequence, **hardware.spread).for_code(Method())
            neglected, warning = ensemble.neglected(NOTABLE)  # This bound is costly, so only the best pulse gets it.
            best = _with_report(best, accuracy=best.report.accuracy + neglected)
            messages.append(warning)
        except KeyboardInterrupt:
            search.stopped = "interrupted"
            self.shortfalls.append("it was interrupted")
        except Exception as error:  # noqa: BLE001 - no failure of the report may lose the result of a long search
            self.shortfalls.append(f"{type(error).__name__}: {error}")

        best = best or self.estimated(candidates[0])
        is_poor = best.report.mean_error > max(POOR_ERROR, search.target)
        best = _with_report(best, stopped=search.stopped.replace("converged", _STALLED) if is_poor else search.stopped)
        for message in filter(None, messages + self._doubts(best.report, advice)):
            doubt = AccuracyWarning(message)
            vars(doubt)["design"] = best  # so that a filter that turns warnings into errors loses nothing
            warnings.warn(doubt, stacklevel=4)  # at the designer's caller
        return best
