"""The sections of a study's report that are for the console: what to set, one scan that checks it, and tolerances."""

from __future__ import annotations

from html import escape

import matplotlib as mpl

from dfs_control import plots, style
from dfs_control.model.html import figure_html, paragraph_html, section_html
from dfs_control.model.quantities import quantity
from dfs_control.nmr.spectrum_plot import draw_spectra
from dfs_control.nmr.spins import SpinSystem
from dfs_control.workbench.console.export import Export
from dfs_control.workbench.study.command import option
from dfs_control.workbench.study.planning import Plan
from dfs_control.workbench.study.scan_check import Scans, SelectivePulse
from dfs_control.workbench.study.steps import Checks, Outcome

_VISIBLE = 0.1  # of a hard pulse's signal; one scan shows this much clearly
_VENDORS = {"bruker": "Bruker", "varian": "VnmrJ"}  # the name of each format in the report


def _lines_to_paste(exports: tuple[Export, ...]) -> str:
    blocks = (
        f"<details open><summary>Lines for {_VENDORS[export.format]}, for {escape(export.file_name)}</summary>"
        f"<pre>{escape(export.pulse_program)}</pre></details>"
        for export in exports
    )
    return "\n".join(blocks)


def what_to_set(plan: Plan, outcome: Outcome) -> str:
    """Return the section with the lines to paste into each vendor's pulse program."""
    sense = "opposite to each vendor's sense, as you asked" if plan.negate_phases else "in each vendor's sense"
    text = (
        f"The phases in the files are {sense}. The lines below work the power out from your own hard 90° pulse. "
        "Neither they nor the shapes have run on a console, so make the check in the next section first."
    )
    return section_html("What to set", paragraph_html(text), _lines_to_paste(outcome.exports))


def _spectra_figure(scans: Scans, description: str) -> str:
    figure = style.off_screen(height=3.8)
    draw_spectra(figure, {"hard 90°": scans.hard, "right": scans.right, "mirrored": scans.mirrored}, magnitude=True)
    return figure_html(figure, description)


def _describe_visible(system: SpinSystem, signals: dict[int, float]) -> str:
    """List the spins whose signal can be seen. The text is empty if there is none."""
    return " and ".join(
        f"{system.labels[spin]} at {system.shifts_hz[spin]:+.0f} Hz from the carrier ({signal:.0%})"
        for spin, signal in signals.items()
        if signal > _VISIBLE
    )


def what_must_appear(pulse: SelectivePulse, scans: Scans) -> str:
    """Say which multiplets the selective pulse excites, with the right sense of phase and with the wrong one."""
    system = pulse.system
    right_signals = {spin: scans.signal(scans.right, spin) for spin in system.driven_spins}
    mirrored_signals = {spin: scans.signal(scans.mirrored, spin) for spin in system.driven_spins}

    if_right = _describe_visible(system, right_signals)
    unexcited = [system.labels[spin] for spin, signal in right_signals.items() if signal <= _VISIBLE]
    if unexcited:
        if_right += f", but not {' or '.join(unexcited)}"
    seen_if_mirrored = _describe_visible(system, mirrored_signals)
    if_mirrored = f"you see {seen_if_mirrored} instead" if seen_if_mirrored else "no line appears"
    return f"You must see {if_right}. If the sense of phase is wrong, {if_mirrored}."


def after_the_gate(scans: Scans) -> str:
    """Say how much signal the gate leaves, and whether that tells the sense of phase."""
    text = (
        f"After the gate itself, the signal is {scans.signal(scans.right):.0%} of a hard pulse's when all is right, "
        f"and {scans.signal(scans.mirrored):.0%} when the phases are mirrored."
    )
    if scans.contrast < _VISIBLE:
        return f"{text} The two spectra look alike, so this scan cannot tell the sense: rely on the selective pulse."
    return text


@mpl.rc_context(plots.STYLE)
def one_scan(plan: Plan, checks: Checks) -> str:
    """Return the section with the spectra that the selective pulse and the gate must give."""
    pulse = checks.selective
    carrier = "Keep the gate's carrier."
    if pulse.carrier_move_hz:
        carrier = (
            f"No multiplet stands alone, so for this scan only, move the carrier by {pulse.carrier_move_hz:+g} Hz."
        )
    remedy = "without" if plan.negate_phases else "with"
    noise = "the assumed noise" if plan.noise else "no noise"
    relaxation = "relaxation" if plan.spins.system.relaxes else "no relaxation"
    paragraphs = [
        f"The second shape is a selective 90° pulse of {quantity(checks.exports[0].duration, 's')} on "
        f"{pulse.system.labels[pulse.spin]}, from the same exporter. {carrier} Play it on thermal equilibrium, and "
        "acquire one scan. Positive frequencies are at higher ppm.",
        f"{what_must_appear(pulse, checks.after_selective)} In that case run the study again {remedy} "
        f"{option('negate_phases')}. "
        "The percentages are of a hard pulse's signal, and are simulated without noise or relaxation.",
    ]
    return section_html(
        "One scan that checks it",
        paragraph_html(*paragraphs),
        _spectra_figure(checks.after_selective, "spectra after the selective pulse"),
        _lines_to_paste(checks.exports),
        paragraph_html(f"{after_the_gate(checks.after_gate)} These spectra include {noise} and {relaxation}."),
        _spectra_figure(checks.after_gate, "spectra after the gate"),
    )


def what_must_hold(checks: Checks) -> str:
    """Return the section with the tolerances."""
    text = (
        "The total error holds only while the experiment is as modelled. The table gives how far each quantity alone "
        "may be off, in either direction. The delays are those before and after the shape. The amplifier's gain and "
        "phase are their change from low power to full scale, taken to grow as the square of the amplitude. The order "
        "compares each with our estimate of what a careful lab achieves."
    )
    return section_html("What must hold", paragraph_html(text), checks.tolerances._repr_html_())
