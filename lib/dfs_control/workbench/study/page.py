"""The sections of a study's report, as HTML that loads nothing from elsewhere. All text in it is escaped."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from html import escape
from typing import NamedTuple

import matplotlib as mpl
import numpy as np

from dfs_control import __version__, plots, style
from dfs_control.design.judge import POOR_ERROR
from dfs_control.design.report import Rival
from dfs_control.model.codes import Code
from dfs_control.model.html import figure_html, paragraph_html, section_html, table_html
from dfs_control.model.noise import OUNoise
from dfs_control.model.quantities import quantity
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.nmr import rf_profile
from dfs_control.nmr.spectrometer import halvings, pulses_that_fit
from dfs_control.nmr.spins import SpinSystem
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.noise_free import leakage_curve
from dfs_control.solvers.shared.threads import each_case
from dfs_control.workbench.study.command import option
from dfs_control.workbench.study.planning import Plan
from dfs_control.workbench.study.steps import SHAPES, Outcome
from dfs_control.workbench.study.verdict import rf_limits

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #111 }
img, svg { max-width: 100% } p { overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 0.5rem 0; display: block; overflow-x: auto }
pre { white-space: pre-wrap; overflow-wrap: anywhere; font-size: 0.8rem; background: #f4f4f4; padding: 0.5rem }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #ddd; text-align: left }
@media print {
  body { max-width: none; margin: 0; font-size: 11pt } pre { font-size: 7.5pt }
  table { display: table } img, tr { break-inside: avoid } h2, summary { break-after: avoid }
}
"""
_VIEWPORT = '<meta name="viewport" content="width=device-width, initial-scale=1">'
_TYPICAL_RELAXATION = 0.55  # error a second for each spin, at T₁ = 5 s and T₂ = 1 s
_TOL = 1e-5  # of the simulations in the comparison
_LEAKAGE_TIMES = 2001  # at which the leakage without RF is simulated
_NO_LEAKAGE = 1e-9  # less than this is rounding error
_STATIC_TAU_C = 1e28  # s; a longer one counts as static, since 100 times it is past what OUNoise takes


def _omissions(plan: Plan, outcome: Outcome) -> Iterator[str]:
    """A sentence on each thing that the total error leaves out."""
    spins = plan.spins
    if outcome.left_out:
        costs = ", ".join(f"{label} (about {cost:.0e})" for label, cost in outcome.left_out.items())
        yield f"The study simulates {spins.kept} driven spins. Left out, with what each adds: {costs}."
    if spins.system.decoupled:
        yield f"{' and '.join(spins.system.decoupled)} is taken to be perfectly decoupled, as you asked."
    unknown = spins.unknown_lifetimes(spins.kept)
    if not spins.system.relaxes:
        cost = _TYPICAL_RELAXATION * 2 * spins.qubits * outcome.played.duration
        yield f"Relaxation is left out: the file has no T₁ or T₂. With 5 s and 1 s it would add about {cost:.0e}."
    elif unknown:
        yield f"Some relaxation is left out: the file lacks {unknown}."


def _headline(plan: Plan, outcome: Outcome) -> str:
    pairs = " and ".join(plan.spins.pair_names)
    duration = quantity(outcome.played.duration, "s")
    over_rf = ", over its continuous RF profile" if plan.lab.rf_scales else ""
    text = (
        f"Total error {outcome.budget.total:.2e} for {plan.gate_name} on {pairs}, in {duration} "
        f"(simulated, on the spectrometer “{plan.lab.name}”{over_rf})."
    )
    if outcome.budget.total > POOR_ERROR:
        text += " That is a poor gate."
    if outcome.design.report.stopped == "time budget":
        text += f" The time budget of {plan.time_budget:g} s cut the search short, so another run may differ."
    return text


def _beside_the_textbook(rival: Rival | None) -> str:
    if rival and rival.won:
        return f"The gate is the textbook's own, {rival.name}: the search found nothing better."
    return f"The best textbook rival that was tried, in the same lab, is {rival}." if rival else ""


def _advice(plan: Plan, outcome: Outcome) -> str:
    """Name the largest cause, and say only what this study has shown about it."""
    budget = outcome.budget
    worst = max(budget, key=budget.__getitem__)
    if not budget._resolved[worst]:
        return budget.advice
    cause = "the pulse's own error" if worst == "pulse" else worst
    text = f"The largest cause is {cause}, at {budget[worst] / budget.total:.0%} of the total."
    if plan.duration is None:
        return (
            f"{text} The search chose the duration from a few; another, given with {option('duration')}, may do better."
        )
    return f"{text} No other duration was tried; without {option('duration')}, the search chooses one."


def _about_the_noise(plan: Plan, outcome: Outcome) -> str:
    """Say where the noise and T₂ come from, and how far the decays leave the error open."""
    text = " ".join(plan.about_the_noise)
    if outcome.error_range:
        least, most = outcome.error_range
        text += f" At the ends of the fit's 95 % intervals, this pulse's error is between {least:.2e} and {most:.2e}."
    return text


def _rf_energy(energy: float, limit: float | None) -> str:
    share = f", {energy / limit:.0%} of the limit of {limit:.3g}" if limit else "; the spectrometer has no limit"
    return f"RF energy {energy:.3g} Hz²·s{share}."


def summary(plan: Plan, outcome: Outcome) -> list[str]:
    """Return the answer in sentences: the error, what it leaves out, advice, the RF energy and what to set."""
    molecule = plan.spins.molecule
    sentences = [
        _headline(plan, outcome),
        _beside_the_textbook(outcome.design.report.rival),
        _about_the_noise(plan, outcome),
        *_omissions(plan, outcome),
        outcome.verdict,
        _advice(plan, outcome),
        _rf_energy(outcome.played.energy, plan.lab.max_energy),
        f"{outcome.export}. Put the carrier {-molecule.shifts_hz[0]:+.2f} Hz from {molecule.labels[0]}.",
    ]
    return list(filter(None, sentences))


def _about_the_gate(plan: Plan) -> str:
    states = "A pair's logical 0 is ↑↓, and its 1 is ↓↑."
    if plan.gate_name == "cz":
        return f"The gate cz is the controlled Z: it changes the sign of the state in which both pairs hold 1. {states}"
    pair = plan.spins.pair_names[int(plan.gate_name[-1]) - 1]
    axis = plan.gate_name[0]
    return (
        f"The gate {plan.gate_name} turns the logical qubit on {pair} by 90° "
        f"about {axis}: it is exp(-iπ σ{axis}/4). {states}"
    )


@mpl.rc_context(plots.STYLE)
def answer(plan: Plan, outcome: Outcome) -> str:
    """Return the section with the summary and the error budget."""
    *about_the_error, advice, energy, settings = summary(plan, outcome)
    figure = style.off_screen(height=2.3)
    plots.budget(outcome.budget, ax=figure.subplots())
    files = f"The shape is in {' and '.join(SHAPES)}, and the error is that of the file read back."
    return section_html(
        "The answer",
        paragraph_html(*about_the_error, _about_the_gate(plan)),
        table_html("The error from each cause", outcome.budget._rows().items()),
        figure_html(figure, "error budget"),
        paragraph_html(advice, energy, settings, files),
    )


def _describe_source(source: OUNoise) -> str:
    if source.tau_c >= _STATIC_TAU_C:
        return f"{source.rms_hz:.3g} Hz rms, static"
    return f"{source.rms_hz:.3g} Hz rms with τc = {quantity(source.tau_c, 's', digits=3)}"


def model(plan: Plan) -> str:
    """Return the section that says what was simulated, and one on the fit if the noise comes from decays."""
    system = plan.spins.system
    gauge = system.labels[2 * plan.spins.qubits : plan.spins.kept]
    undriven = range(plan.spins.kept, system.spins)
    included = [system.labels[k] for k in undriven if system.nuclei and system.nuclei[k] not in system.decoupled]
    noise = "; ".join(map(_describe_source, plan.noise))
    text = paragraph_html(
        "Error is one minus the entanglement fidelity on the logical qubits, where 0 is ↑↓ and 1 is ↓↑ on each pair.",
        f"The pulse also turns {', '.join(gauge)}, whose state does not matter." if gauge else "",
        f"Other nuclei are included, though the pulse does not turn them: {', '.join(included)}." if included else "",
        f"The noise is collective and Gaussian: {noise}." if noise else "There is no collective noise.",
        f"The RF profile is taken to be continuous: {rf_profile.RULE}." if plan.lab.rf_scales else "",
        "Amplifier noise and non-linearity are left out.",
    )
    section = section_html("The model", text, system._repr_html_(), plan.lab._repr_html_())
    if plan.fit is None:
        return section
    assumptions = (
        "The decays are of one spin, so they cannot show that the noise is collective; the study assumes it. To test "
        "that, compare the decays of a pair's zero-quantum and double-quantum coherences."
    )
    fit = replace(plan.fit, remarks=[])  # The answer and the warnings have said these, in the study's own terms.
    return section + section_html("The noise, fitted to your decays", paragraph_html(assumptions), fit._repr_html_())


@mpl.rc_context(plots.STYLE)
def pulse(plan: Plan, outcome: Outcome) -> str:
    """Return the section with the pulse's amplitude, phase and leakage."""
    if not outcome.played.peak_hz:
        return section_html("The pulse", paragraph_html("The gate is a plain delay, so its shape holds no RF."))
    system = plan.spins.driven()
    code = plan.spins.code
    figure = style.off_screen(height=4.6)
    amplitude_ax, phase_ax, leakage_ax = figure.subplots(3, sharex=True)
    plots.pulse(outcome.played, axes=(amplitude_ax, phase_ax))
    plots.leakage(system, outcome.played, code, ax=leakage_ax)
    leakage_ax.set_ylabel("outside the code")
    for ax in (amplitude_ax, phase_ax, leakage_ax):
        ax.label_outer()

    duration = outcome.played.duration
    times = np.linspace(0, duration, _LEAKAGE_TIMES)
    idle_leakage = leakage_curve(system, Sequence([Delay(duration)]), code, times).max()
    amount = f"up to {idle_leakage:.1e}" if idle_leakage > _NO_LEAKAGE else "none"
    text = (
        "The lowest panel shows the population outside the code. Without RF, the couplings carry "
        f"{amount} of it out, at {_LEAKAGE_TIMES} even times within the gate."
    )
    return section_html("The pulse", figure_html(figure, "amplitude, phase and leakage"), paragraph_html(text))


class PaperTrial(NamedTuple):
    """The paper's gate with ideal pulses and a calibrated delay."""

    error: float  # from the noise and the pulses alone
    cycles: int
    pulses: int  # the π pulses on each spin of the pair that it turns
    sequence: Sequence


def paper_trials(plan: Plan, to_beat: float) -> list[PaperTrial]:
    """Try the paper's gate with ever twice the cycles, until its error is under `to_beat`.

    Ideal pulses set no limit to the cycles. The last trial has as many as would fill its nominal time at the peak RF.
    """
    paper = plan.paper
    pulses_in_a_cycle = 2 * plan.spins.qubits
    most_pulses = pulses_that_fit(replace(plan.lab, max_energy=None), paper.duration)
    trials = []
    for cycles in reversed(halvings(max(1, most_pulses / pulses_in_a_cycle))):
        sequence = paper.calibrated(cycles)
        error = 1 - average_channel(paper.system, sequence, plan.noise, paper.code, tol=_TOL).fidelity(paper.target)
        trials.append(PaperTrial(error, cycles, cycles * pulses_in_a_cycle, sequence))
        if error < max(to_beat, _TOL):
            break
    return trials


def _paper_error(trial: PaperTrial) -> str:
    return f"{trial.error:.1e}" if trial.error > _TOL else f"under {_TOL:.0e}"


def _trials_table(plan: Plan, trials: list[PaperTrial]) -> str:
    rows = [["n", "error", "duration", "π pulses", "π pulses that fit"]]
    for trial in trials:
        duration = trial.sequence.duration
        fit = int(pulses_that_fit(plan.lab, duration))
        rows.append([str(trial.cycles), _paper_error(trial), quantity(duration, "s", 3), str(trial.pulses), str(fit)])
    return table_html(
        f"Each n that was tried, and how many real pulses fit in that time within {rf_limits(plan.lab)}", rows
    )


def _about_the_figure(plan: Plan) -> str:
    text = "Below is what the noise alone would cost either gate, at other correlation times."
    if any(source.tau_c >= _STATIC_TAU_C for source in plan.noise):
        text += " Static noise lies beyond the right end."
    return text


def _figure_against_tau_c(plan: Plan, gates: dict[str, tuple[SpinSystem, Sequence, Code]]) -> str:
    """Plot each gate's error from the noise alone, with every correlation time scaled by a common factor."""
    factors = np.geomspace(1e-2, 1e2, 7)
    noise = []
    for source in plan.noise:  # Static noise cannot be scaled, so the gate's duration stands in for its tau_c.
        tau_c = source.tau_c if source.tau_c < _STATIC_TAU_C else plan.paper.duration
        noise.append(OUNoise(source.rms_hz, tau_c))
    if len(noise) == 1:
        x_scale = noise[0].tau_c
        x_label = plots.TAU_C
    else:
        x_scale = 1.0
        x_label = r"factor on every $\tau_c$"

    figure = style.off_screen(height=2.8)
    ax = figure.subplots()
    for i, (label, (system, sequence, code)) in enumerate(gates.items()):
        noises = [[replace(source, tau_c=factor * source.tau_c) for source in noise] for factor in factors]
        channels = each_case(2**system.spins)(partial(average_channel, system, sequence, code=code, tol=_TOL), noises)
        errors = [1 - channel.fidelity() for channel in channels]
        ax.loglog(x_scale * factors, np.maximum(errors, _TOL / 100), label=label, **plots.line(i, markers=True))
    if all(source.tau_c < _STATIC_TAU_C for source in plan.noise):
        ax.axvline(x_scale, color="0.7", zorder=0, label="assumed noise")
    ax.set(xlabel=x_label, ylabel="error from the noise alone")
    figure.legend(loc="outside upper center", ncols=3)
    return figure_html(figure, "noise error against the correlation time")


@mpl.rc_context(plots.STYLE)
def comparison(plan: Plan, outcome: Outcome) -> str:
    """Return the section that compares the design with the paper's gate, at each number of cycles that is tried."""
    paper = plan.paper
    total = outcome.budget.total
    trials = paper_trials(plan, to_beat=total)
    best = min(trials)
    finding = f"Of the n below, {best.cycles} has the least error, {_paper_error(best)}; a larger n may do better."
    if plan.gate_name.startswith("x90"):
        finding += f" That {'beats' if best.error < total else 'does not beat'} the designed gate's {total:.2e}."
    text = paragraph_html(
        f"The paper turns {'-'.join(paper.system.labels[:2])} by π/2 about x, under n cycles of π pulses, here with a "
        f"calibrated delay. {finding}",
        "The comparison flatters the paper's gate: its pulses are ideal, whether or not real ones would fit, and it "
        "has no other spins and no relaxation.",
    )
    parts = [text, _trials_table(plan, trials)]
    if plan.noise:
        gates = {
            f"designed {plan.gate_name}": (plan.spins.driven(), outcome.played, plan.spins.code),
            f"paper's x rotation, n = {best.cycles}": (paper.system, best.sequence, paper.code),
        }
        parts += [paragraph_html(_about_the_figure(plan)), _figure_against_tau_c(plan, gates)]
    return section_html("Beside the paper's gate", *parts)


def page(plan: Plan, sections: list[str], warnings: list[str]) -> str:
    """Return the whole document. The warnings, each given once, stand right after the first section."""
    title = escape(f"{plan.gate_name} on {plan.spins.molecule.name}")
    parts = [f"<h1>{title}</h1>", sections[0]]
    if warnings:
        parts.append(section_html("Warnings", paragraph_html(*dict.fromkeys(warnings))))
    made = f"This is from dfs-control {__version__}, and this command makes it again:"
    parts += [
        *sections[1:],
        section_html("How it was made", paragraph_html(made), f"<pre>{escape(plan.command)}</pre>"),
    ]
    head = f'<meta charset="utf-8">{_VIEWPORT}<title>{title}</title><style>{_STYLE}</style>'
    body = "\n".join(parts)
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
