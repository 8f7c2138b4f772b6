"""Reporting on a finished search. Whatever goes wrong here, the pulse is returned with the best report there is."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dfs_control.design.report import POOR_ERROR, Design, Report, Rival
from dfs_control.design.search import Search
from dfs_control.design.settings import if_given, plain
from dfs_control.design.textbook import Textbook
from dfs_control.model.channel import Channel
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.sequences import Sequence
from dfs_control.model.targets import target_of
from dfs_control.solvers.average import averaged
from dfs_control.solvers.ensemble import NOTABLE, Experiment
from dfs_control.solvers.methods import Method
from dfs_control.solvers.shared.linalg import dagger

_STALLED = "stalled at a poor pulse"  # what a search that has found only such a gate says, in place of "converged"
_BUDGET_SHARE = 0.5  # of the search's time budget, which the report may take on top
_LEAST_SECONDS = 2.0  # that each member of the ensemble is allowed, however small the budget
_LEAST_SECONDS_IF_SLOW = 10.0  # the same where the exact method takes more slices
_TOLS = (1e-8, 1e-6)  # the accuracy that is asked of the solvers lies between these, at a hundredth of the error
_GOOD_ENOUGH = 1e-4  # the cumulant is unlikely to beat an exact result of this accuracy, and is then not tried


class _Errors(NamedTuple):
    """What is found of one pulse. They are ordered by the mean error."""

    mean_error: float
    error: float
    leakage: float
    accuracy: float
    method: str


def _channel(experiment: Experiment, method: Method, shortfalls: list[str]) -> Channel:
    """By the exact method or, where that does not converge in the time allowed, by the cumulant if it is better."""
    channel_by = partial(averaged, experiment, bound_neglected=False)
    cumulant = method._replace(name="cumulant")
    try:
        exact, shortfall = channel_by(method)
    except Exception as error:  # noqa: BLE001 - whatever the failure, the other method may do
        shortfalls.append(f"the exact method failed: {error}")
        return channel_by(cumulant)[0]
    if shortfall:
        shortfalls.append(shortfall)
    if exact.error > max(method.tol, _GOOD_ENOUGH):
        with suppress(Exception):
            return min(channel_by(cumulant)[0], exact, key=attrgetter("error"))
    return exact


def _simulated(search: Search, sequence: Sequence, tol: float, shortfalls: list[str]) -> _Errors:
    """The errors of a pulse's channels, at the hardware's nominal values and over any spread."""
    hardware = search.hardware
    gate = hardware.request.gate
    least = _LEAST_SECONDS_IF_SLOW if hardware.is_slow_to_simulate else _LEAST_SECONDS
    method = Method(tol=tol, seconds=max(least, _BUDGET_SHARE * search.time_budget / len(hardware.members())))
    nominal = mean = _channel(hardware.experiment(sequence), method, shortfalls)
    if hardware.spread:
        mean = _channel(hardware.experiment(sequence, **hardware.spread), method, shortfalls)
    name = "exact" if nominal.method == mean.method == "exact" else "cumulant"
    accuracy = max(nominal.error, mean.error)
    return _Errors(1 - mean.fidelity(gate), 1 - nominal.fidelity(gate), nominal._leakage(gate), accuracy, name)


def _estimated(search: Search, sequence: Sequence) -> _Errors:
    """The last resort: the search's own cost for both errors, and the leakage without noise."""
    experiment = search.hardware.experiment(sequence)
    start, end, *_ = target_of(experiment.start, search.hardware.request.gate)
    m = start.states.shape[1]
    in_code = dagger(end.states) @ experiment.noise_free().weighted[:, :m]
    cost = min(1.0, max(0.0, search.lowest))
    return _Errors(cost, cost, max(0.0, 1 - float(np.linalg.norm(in_code)) ** 2 / m), 1.0, "search cost")


def with_report(search: Search, sequence: Sequence, settings: dict[str, Any], errors: _Errors | None = None) -> Design:
    """The design with these errors or, without them, with an estimate that takes no time."""
    hardware = search.hardware
    mean_error, error, leakage, accuracy, method = errors or _estimated(search, sequence)
    coherent_error = hardware.coherent_error(hardware.experiment(sequence))
    is_poor = mean_error > max(POOR_ERROR, search.target)
    stopped = search.stopped.replace("converged", _STALLED) if is_poor else search.stopped
    settings = plain(hardware.settings() | settings | if_given(report_method=method != "exact" and method))
    report = Report(error, mean_error, coherent_error, leakage, accuracy, search.iterations, stopped, settings)
    return Design(sequence, report)


def _doubts(report: Report, target_error: float, shortfalls: list[str], advice: str) -> Iterator[str]:
    """The warnings about a finished report."""
    error = report.mean_error
    if _STALLED in report.stopped:
        is_coherent = report.coherent_error > error / 2
        cause = "it misses the gate even without noise" if is_coherent else "error_budget shows its causes"
        yield f"the search {_STALLED}, with an error of {error:.2g}: {cause}; {advice}"
    if shortfalls:
        yield (
            f"the pulse is kept, but its report falls short: {'; '.join(dict.fromkeys(shortfalls))}. Its errors "
            f"are from {report.method!r} and good to {report.accuracy:.0e}; average_channel can judge it again"
        )
    if 0 < target_error < error and report.stopped != "interrupted":
        yield (
            f"the design's error is {error:.1e}, above target_error={target_error:g} "
            f"(search ended by: {report.stopped}); {advice}"
        )


def evaluate(
    search: Search,
    candidates: list[Sequence],
    describe: Callable[[Sequence], dict[str, Any]],
    advice: str,
    textbook: Textbook | None = None,
) -> Design:
    """The best pulse with its report, and any warnings. The first of the candidates is the search's result.

    `describe` gives the designer's own settings for a pulse, and `advice` ends a warning about a miss.
    """
    hardware = search.hardware
    request = hardware.request
    best = candidates[0]
    errors = None
    rival = None
    shortfalls: list[str] = []  # the reasons why the report is less accurate than was asked
    messages = []
    tol = float(np.clip(search.lowest / 100, *_TOLS))
    try:
        with search.progress_bar(len(candidates) + bool(textbook), "report") as bar:
            for sequence in candidates:
                found = _simulated(search, sequence, tol, shortfalls)
                if not errors or found < errors:
                    best, errors = sequence, found
                bar.update()
            assert errors
            if textbook:
                is_close = textbook.error < 2 * errors.mean_error
                found = _simulated(search, textbook.sequence, tol if is_close else textbook.error / 1000, shortfalls)
                has_won = not (request.steps or request.bandwidth_hz) and found.mean_error < errors.mean_error
                rival = Rival(textbook.name, textbook.sequence.duration, found.mean_error, has_won)._asdict()
                if has_won:
                    best, errors = textbook.sequence, found
        messages.append(hardware.overfitting(best, errors.mean_error))
        # The bound on what the cases leave out is costly, so only the best pulse gets it.
        neglected, warning = hardware.experiment(best, **hardware.spread).for_code(Method()).neglected(NOTABLE)
        errors = errors._replace(accuracy=errors.accuracy + neglected)
        messages.append(warning)
    except KeyboardInterrupt:
        search.stopped = "interrupted"
        shortfalls.append("it was interrupted")
    except Exception as error:  # noqa: BLE001 - no failure of the report may lose the result of a long search
        shortfalls.append(f"{type(error).__name__}: {error}")

    design = with_report(search, best, describe(best) | if_given(rival=rival), errors)
    for message in filter(None, [*messages, *_doubts(design.report, search.target, shortfalls, advice)]):
        doubt = AccuracyWarning(message)
        vars(doubt)["design"] = design  # so that a filter that turns warnings into errors loses nothing
        warnings.warn(doubt, stacklevel=4)  # at the designer's caller
    return design
