"""The sections of a study's report, as HTML that loads nothing from elsewhere. All text in it is escaped."""

from __future__ import annotations

from dataclasses import replace
from html import escape

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from dfs_control.display import plots
from dfs_control.lab.study.steps import SHAPES, Outcome, Plan
from dfs_control.model import theory
from dfs_control.model.codes import Code
from dfs_control.model.html import figure_html, paragraph_html, quantity, section_html
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Delay, Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.noise_free import leakage_curve

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 50rem; margin: 2rem auto; padding: 0 1rem; color: #111 }
img, svg { max-width: 100% } table { border-collapse: collapse; margin: 0.5rem 0 }
pre { overflow-x: auto; font-size: 0.8rem; background: #f4f4f4; padding: 0.5rem }
th, td { padding: 0.15rem 0.7rem; border-bottom: 1px solid #ddd; text-align: left }
"""
_POOR = 0.05  # an error
_TYPICAL_RELAXATION = 0.55  # error a second for each spin, at T₁ = 5 s and T₂ = 1 s
_CYCLES = 1, 2, 3, 4, 6, 8, 16, 32
_TOL = 1e-5


def _text(*paragraphs: str) -> str:
    return "\n".join(paragraph_html(paragraph) for paragraph in paragraphs if paragraph)


def _figure(height: float) -> Figure:
    return Figure(figsize=(7.2, height), layout="constrained")


def _omissions(plan: Plan, outcome: Outcome) -> list[str]:
    system, lines = plan.spins.system, []
    if outcome.left_out:
        costs = ", ".join(f"{label} (about {cost:.0e})" for label, cost in outcome.left_out.items())
        lines.append(
            f"Left out, since at most {plan.spins.kept} driven spins fit, with the error that each adds: {costs}."
        )
    if system.decoupled:
        lines.append(f"{' and '.join(system.decoupled)} is taken to be perfectly decoupled, as you asked.")
    if not system.relaxes:
        cost = _TYPICAL_RELAXATION * 2 * plan.spins.qubits * outcome.played.duration
        lines.append(
            f"Relaxation is left out: the file has no T₁ or T₂. With 5 s and 1 s it would add about {cost:.0e}."
        )
    return lines


def summary(plan: Plan, outcome: Outcome) -> list[str]:
    """The answer, in sentences."""
    labels, played, limit = plan.spins.molecule.labels, outcome.played, plan.lab.max_energy
    pairs = " and ".join(f"{labels[2 * q]}-{labels[2 * q + 1]}" for q in range(plan.spins.qubits))
    share = f", {played.energy / limit:.0%} of the limit of {limit:.3g}" if limit else "; the spectrometer has no limit"
    poor = " That is a poor gate: try a larger time budget, a longer duration or other pairs."
    return [
        f"Total error {outcome.budget.total:.2e} for {plan.gate_name} on {pairs}, in {quantity(played.duration, 's')} "
        f"(simulated, on the spectrometer “{plan.lab.name}”).{poor * (outcome.budget.total > _POOR)}",
        *_omissions(plan, outcome),
        outcome.budget.advice,
        f"RF energy {played.energy:.3g} Hz²·s{share}.",
        f"{outcome.export}. Put the carrier {-plan.spins.molecule.shifts_hz[0]:+.2f} Hz from {labels[0]}.",
    ]


@mpl.rc_context(plots.STYLE)
def answer(plan: Plan, outcome: Outcome) -> str:
    *first, advice, energy, settings = summary(plan, outcome)
    plots.budget(outcome.budget, ax=(figure := _figure(2.3)).subplots())
    files = f"The shape is in {' and '.join(SHAPES)}, and the error is that of the file read back."
    return section_html(
        "The answer", _text(*first), figure_html(figure, "error budget"), _text(advice, energy, settings, files)
    )


def model(plan: Plan) -> str:
    system, pairs = plan.spins.system, 2 * plan.spins.qubits
    gauge, others = system.labels[pairs : plan.spins.kept], system.labels[plan.spins.kept :]
    included = [
        label for label in others if system.nuclei and system.nuclei[system.index(label)] not in system.decoupled
    ]
    noise = "; ".join(f"{source.rms_hz:.3g} Hz rms with τc = {source.tau_c:.3g} s" for source in plan.noise)
    text = _text(
        "Error is one minus the entanglement fidelity on the logical qubits, where 0 is ↑↓ and 1 is ↓↑ on each pair.",
        f"The pulse also turns {', '.join(gauge)}, whose state does not matter." if gauge else "",
        f"Other nuclei are included as static shifts: {', '.join(included)}." if included else "",
        f"The noise is collective and Gaussian: {noise}. Amplifier noise and non-linearity are left out.",
    )
    section = section_html("The model", text, system._repr_html_(), plan.lab._repr_html_())
    if plan.fit is None:
        return section
    assumed = "The decays are of one spin. All spins are taken to feel that same field."
    twice = " The molecule's T₂ acts on top of this noise, so leave it out if the decays already hold it." * bool(
        system.t2
    )
    return section + section_html("The noise, fitted to your decays", _text(assumed + twice), plan.fit._repr_html_())


@mpl.rc_context(plots.STYLE)
def pulse(plan: Plan, outcome: Outcome) -> str:
    system, code, duration = plan.spins.driven(), plan.spins.code, outcome.played.duration
    amplitude, phase, leakage = axes = (figure := _figure(4.6)).subplots(3, sharex=True)
    plots.pulse(outcome.played, axes=(amplitude, phase))
    plots.leakage(system, outcome.played, code, ax=leakage).set_ylabel("outside the code")
    for ax in axes:
        ax.label_outer()
    idle = leakage_curve(system, Sequence([Delay(duration)]), code, np.linspace(0, duration, 2001)).max()
    without_rf = f"the couplings carry at most {idle:.1e} of it out" if idle > 1e-9 else "none of it leaves"
    text = f"The pulse takes the population out of the code and back. Without RF, {without_rf} in this time."
    return section_html("The pulse", figure_html(figure, "amplitude, phase and leakage"), _text(text))


def _pulse_rates(plan: Plan) -> list[str]:
    """The closed form is for one source."""
    lines, duration = [], plan.paper.duration
    for fidelity in (0.99, 0.999, 0.9999) if len(plan.noise) == 1 else ():
        count = 2 * theory.cp_cycles_needed(fidelity, duration, plan.noise[0])
        verdict = "" if count / duration < 2 * plan.amplitude_hz else ", more than fit at your RF limit"
        lines.append(
            f"For the noise to allow F = {fidelity}, it needs {count} pulses in {quantity(duration, 's')}{verdict}."
        )
    return lines


def _against_tau_c(plan: Plan, rivals: dict[str, tuple[SpinSystem, Sequence, Code]]) -> str:
    factors, ax = np.geomspace(1e-2, 1e2, 7), (figure := _figure(2.8)).subplots()
    noise = [OUNoise(s.rms_hz, s.tau_c if s.tau_c < 1e28 else plan.paper.duration) for s in plan.noise]  # not static
    scale = noise[0].tau_c if len(noise) == 1 else 1.0
    for i, (label, (system, sequence, code)) in enumerate(rivals.items()):
        sweep = ([replace(source, tau_c=factor * source.tau_c) for source in noise] for factor in factors)
        errors = [1 - average_channel(system, sequence, each, code, tol=_TOL).fidelity() for each in sweep]
        ax.loglog(scale * factors, np.maximum(errors, _TOL / 100), label=label, **plots.line(i, markers=True))
    ax.axvline(scale * (factors[-1] if plan.noise[0].tau_c != noise[0].tau_c else 1), color="0.7", zorder=0)
    ax.set(xlabel=plots.TAU_C if len(noise) == 1 else r"factor on every $\tau_c$", ylabel="error from the noise alone")
    figure.legend(loc="outside upper center", ncols=2)
    return figure_html(figure, "noise error against the correlation time")


@mpl.rc_context(plots.STYLE)
def comparison(plan: Plan, outcome: Outcome) -> str:
    paper = plan.paper
    candidates = {n: paper.calibrated(n) for n in _CYCLES}
    channels = {n: average_channel(paper.system, s, plan.noise, paper.code, tol=_TOL) for n, s in candidates.items()}
    best = max(channels, key=lambda n: channels[n].fidelity(paper.target))
    text = _text(
        f"The paper turns {'-'.join(paper.system.labels[:2])} by π/2 about x, under a train of π pulses. Calibrated, "
        f"it is best at {best} cycles, with an error of {1 - channels[best].fidelity(paper.target):.1e}. "
        "That flatters it: its pulses are ideal, and there are no other spins and no relaxation.",
        " ".join(_pulse_rates(plan)),
        "Below is what the noise alone costs either gate. The grey line marks yours.",
    )
    rivals = {
        f"designed {plan.gate_name}": (plan.spins.driven(), outcome.played, plan.spins.code),
        f"paper's x rotation, n = {best}": (paper.system, candidates[best], paper.code),
    }
    return section_html("Beside the paper's gate", text, _against_tau_c(plan, rivals))


def page(plan: Plan, sections: list[str], warnings: list[str]) -> str:
    """Warnings stand right after the first section."""
    title = escape(f"{plan.gate_name} on {plan.spins.molecule.name}")
    remarks = [section_html("Warnings", _text(*dict.fromkeys(warnings)))] if warnings else []
    head = f'<meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>'
    body = "\n".join([f"<h1>{title}</h1>", sections[0], *remarks, *sections[1:]])
    return f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
