"""Reporting on a finished search. Whatever goes wrong here, the pulse is returned with the best report there is."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress, groupby
from operator import attrgetter
from typing import Any

import numpy as np

from dfs_control.design.report import Design, Report, Rival
from dfs_control.design.search import Search, progress_bar
from dfs_control.design.task import Task
from dfs_control.design.textbook import Textbook
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.conditions import Isochromat
from dfs_control.nmr.other_nuclei import static_warning
from dfs_control.solvers.average import averaged
from dfs_control.solvers.experiments import experiment_on
from dfs_control.solvers.methods import Method
from dfs_control.solvers.noise_free import propagator
from dfs_control.solvers.shared.threads import each_case

Describe = Callable[[Sequence], dict[str, Any]]  # it gives the designer's own settings for a pulse

_mean_error = attrgetter("report.mean_error")
POOR_ERROR = 0.05  # a gate with a larger error is called poor
_STALLED = "stalled at a poor pulse"  # what a search that has found only such a gate says, in place of "converged"
_BUDGET_SHARE = 0.5  # of the search's time budget, which the report may take on top
_LEAST_SECONDS = 2.0  # that each case is allowed, however small the budget
_LEAST_SECONDS_IF_SLOW = 10.0  # the same with a probe or relaxation, which take more slices
_TOLS = (1e-8, 1e-6)  # the accuracy that is asked of the solvers lies between these, at a hundredth of the error
_GOOD_ENOUGH = 1e-4  # the cumulant is unlikely to beat an exact result of this accuracy, and is then not tried
_OVERFIT_FACTOR = 3  # a pulse is overfitted if its error between the cases is this many times their mean error
_OVERFIT_MARGIN = 1e-3  # and this much more, so that a small error brings no warning


def _with_report(design: Design, **changes: Any) -> Design:
    return Design(design.sequence, replace(design.report, **changes))


def _mixed(members: list[tuple[float, Channel]]) -> Channel:
    superoperator = np.sum([weight * channel.superoperator for weight, channel in members], axis=0)
    return replace(members[0][1], superoperator=superoperator)


class _Reporter:
    """Makes the report of a pulse. `shortfalls` collects the reasons why it is less accurate than was asked."""

    def __init__(self, task: Task, search: Search, describe: Describe) -> None:
        self.task = task
        self.search = search
        self.describe = describe
        self.nominal = task.conditions.nominal(task.system)
        cases = task.conditions.isochromats(task.system)
        self.map = each_case(len(task.encoding.states))
        # Where threads do not pay, the RF scales share a pass.
        groups = [list(same) for _, same in groupby(cases, lambda case: case.system if self.map is map else id(case))]
        alone = [group[0] for group in groups if len(group) == 1 and group[0].is_nominal]
        self.for_mean = len(groups)
        self.groups = groups if len(alone) == len(self.nominal) else [*groups, *([case] for case in self.nominal)]
        self.seconds_per_case = max(_LEAST_SECONDS, _BUDGET_SHARE * search.time_budget / len(cases))
        if not task.is_on_molecule or task.conditions.spectrometer.ring_time or task.system.relaxes:
            self.seconds_per_case = max(self.seconds_per_case, _LEAST_SECONDS_IF_SLOW)
        self.shortfalls: list[str] = []

    def _design(self, sequence: Sequence, method: str, **errors: float) -> Design:
        settings = self.task.settings() | self.describe(sequence) | self.search.settings
        if method != "exact":
            settings["report_method"] = method
        report = Report(
            coherent_error=self.task.coherent_error(self.nominal, sequence),
            iterations=self.search.iterations,
            stopped=self.search.stopped,
            settings=settings,
            **errors,
        )
        return Design(sequence, report)

    def estimated(self, sequence: Sequence) -> Design:
        """The last resort: a report with the search's own cost for both errors, and the leakage without noise."""
        target = self.task.target
        cost = min(1.0, max(0.0, self.search.lowest))
        in_code = target.end.states.conj().T @ propagator(self.task.system, sequence) @ target.start.weighted
        leakage = max(0.0, 1 - float((abs(in_code) ** 2).sum()) / in_code.shape[1])
        return self._design(sequence, "search cost", error=cost, mean_error=cost, leakage=leakage, accuracy=1.0)

    def _channel(self, group: list[Isochromat], sequence: Sequence, tol: float) -> Channel:
        """By the exact method or, where that does not converge in the time allowed, by the cumulant if it is better."""
        case = group[0]
        lab = (
            {"rf_scales": {each.rf_scale: each.weight for each in group}, "spectrometer": case.spectrometer}
            if self.task.is_on_molecule
            else {}
        )
        channels: list[Channel] = []
        for name in ("exact", "cumulant"):
            method = Method(name, tol, seconds=self.seconds_per_case)
            try:
                channel, shortfall = averaged(
                    experiment_on(case.system, sequence, case.noise, self.task.code, **lab), method
                )
                channels.append(channel)
            except Exception as error:  # Whatever the failure, the other method may do.
                if name == "cumulant" and not channels:
                    raise
                shortfall = f"the exact method failed: {error}"
            if shortfall and name == "exact":
                self.shortfalls.append(shortfall)
            if channels and channels[0].error <= max(tol, _GOOD_ENOUGH):
                break
        return min(channels[::-1], key=attrgetter("error"))

    def simulated(self, sequence: Sequence, bar: Any, tol: float | None = None) -> Design:
        """The pulse with a report from simulating every case. Each group of cases advances the progress bar."""

        def channel_in(group: list[Isochromat]) -> Channel:
            channel = self._channel(group, sequence, tol or float(np.clip(self.search.lowest / 100, *_TOLS)))
            bar.update()
            return channel

        channels = list(self.map(channel_in, self.groups))
        members = [
            (sum(case.weight for case in group), each) for group, each in zip(self.groups, channels, strict=True)
        ]
        at_nominal = compress(channels, [len(group) == 1 and group[0].is_nominal for group in self.groups])
        nominal = _mixed([(case.weight, each) for case, each in zip(self.nominal, at_nominal, strict=True)])
        return self._design(
            sequence,
            "exact" if all(channel.method == "exact" for channel in channels) else "cumulant",
            error=1 - nominal.fidelity(self.task.gate),
            mean_error=1 - _mixed(members[: self.for_mean]).fidelity(self.task.gate),
            leakage=nominal._leakage(self.task.gate),
            accuracy=float(max(channel.error for channel in channels)),
        )

    def beside_the_textbook(self, design: Design, textbook: Textbook, bar: Any, may_replace: bool) -> Design:
        """The design with its rival in the report or, if the rival is better and may replace it, the rival itself."""
        is_close = textbook.error < 2 * design.report.mean_error
        rival = self.simulated(textbook.sequence, bar, tol=None if is_close else textbook.error / 1000)
        has_won = may_replace and rival.report.mean_error < design.report.mean_error
        design = rival if has_won else design
        summary = Rival(textbook.name, textbook.sequence.duration, rival.report.mean_error, has_won)
        return _with_report(design, settings=design.report.settings | {"rival": summary._asdict()})


def _overfitting_warning(task: Task, design: Design) -> str:
    """A long pulse can be right at each value that it was designed for, and wrong between them."""
    for case in task.conditions.between(task.system):
        error = task.coherent_error([case], design.sequence)
        if error > _OVERFIT_FACTOR * design.report.mean_error + _OVERFIT_MARGIN:
            return (
                f"the pulse fails between the values it was designed for: its error is {error:.1e} at RF scale "
                f"{case.rf_scale:g} and offset {case.offset_hz:g} Hz; if the spread is continuous, give more closely "
                "spaced values"
            )
    return ""


def _doubts(report: Report, target_error: float, shortfalls: list[str], advice: str) -> Iterator[str]:
    """The warnings about a finished report."""
    if _STALLED in report.stopped:
        is_coherent = report.coherent_error > report.mean_error / 2
        cause = "it misses the gate even without noise" if is_coherent else "error_budget shows its causes"
        yield f"the search {_STALLED}, with an error of {report.mean_error:.2g}: {cause}; {advice}"
    if shortfalls:
        yield (
            f"the pulse is kept, but its report falls short: {'; '.join(dict.fromkeys(shortfalls))}. Its errors "
            f"are from {report.method!r} and good to {report.accuracy:.0e}; average_channel can judge it again"
        )
    if 0 < target_error < report.mean_error and report.stopped != "interrupted":
        yield (
            f"the design's error is {report.mean_error:.1e}, above target_error={target_error:g} "
            f"(search ended by: {report.stopped}); {advice}"
        )


def unjudged(task: Task, search: Search, sequence: Sequence, describe: Describe) -> Design:
    """The pulse with only the search's own cost for a report, which takes no time."""
    return _Reporter(task, search, describe).estimated(sequence)


def judge(
    task: Task,
    search: Search,
    candidates: list[Sequence],
    describe: Describe,
    advice: str,
    flips_error: Callable[[Sequence], float] | None = None,
    textbook: Textbook | None = None,
    textbook_may_win: bool = False,
) -> Design:
    """The best of the candidates, with its report. The first candidate is the search's result.

    `advice` ends the warning about a missed target. `flips_error` bounds what the report misses by taking undriven
    nuclei to be static.
    """
    reporter = _Reporter(task, search, describe)
    designs = []
    messages = []
    try:
        with progress_bar((len(candidates) + bool(textbook)) * len(reporter.groups), "report", search.progress) as bar:
            for sequence in candidates:
                designs.append(reporter.simulated(sequence, bar))
            best = min(designs, key=_mean_error)
            if textbook:
                best = reporter.beside_the_textbook(best, textbook, bar, textbook_may_win)
        designs = [best]
        messages.append(_overfitting_warning(task, best))
        from_flips = flips_error(best.sequence) if flips_error else 0.0
        designs = [_with_report(best, accuracy=best.report.accuracy + from_flips)]
        messages.append(static_warning(from_flips))
    except KeyboardInterrupt:
        search.stopped = "interrupted"
        reporter.shortfalls.append("it was interrupted")
    except Exception as error:  # noqa: BLE001 - no failure of the report may lose the result of a long search
        reporter.shortfalls.append(f"{type(error).__name__}: {error}")

    best = min(designs, key=_mean_error) if designs else reporter.estimated(candidates[0])
    is_poor = best.report.mean_error > max(POOR_ERROR, search.target)
    design = _with_report(best, stopped=search.stopped.replace("converged", _STALLED) if is_poor else search.stopped)
    for message in filter(None, [*messages, *_doubts(design.report, search.target, reporter.shortfalls, advice)]):
        warning = AccuracyWarning(message)
        vars(warning)["design"] = design  # so that a filter that turns warnings into errors loses nothing
        warnings.warn(warning, stacklevel=4)  # at the designer's caller
    return design
