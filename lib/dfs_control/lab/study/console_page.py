"""The sections of a study's report that are for the console: what to set, one scan that checks it, and tolerances."""

from __future__ import annotations

from html import escape

import matplotlib as mpl
from matplotlib.figure import Figure

from dfs_control.display import plots
from dfs_control.display.spectra import draw_spectra
from dfs_control.lab.files.export import Export
from dfs_control.lab.study.scan_check import Scans, SelectivePulse
from dfs_control.lab.study.steps import Checks, Outcome, Plan
from dfs_control.model.html import figure_html, paragraph_html, quantity, section_html

_VISIBLE = 0.1  # of a hard pulse's signal; one scan shows so much without doubt
_VENDORS = {"bruker": "Bruker", "varian": "VnmrJ"}


def _lines_to_paste(exports: tuple[Export, ...]) -> str:
    blocks = (
        f"<details open><summary>Lines for {_VENDORS[export.format]}, for {escape(export.file_name)}</summary>"
        f"<pre>{escape(export.pulse_program)}</pre></details>"
        for export in exports
    )
    return "\n".join(blocks)


def what_to_set(plan: Plan, outcome: Outcome) -> str:
    sense = "opposite to each vendor's sense, as you asked" if plan.negate_phases else "in each vendor's sense"
    text = (
        f"The phases in the files are {sense}. The lines below work the power out from your own hard 90° pulse. "
        "Neither they nor the shapes have run on a console, so make the check in the next section first."
    )
    return section_html("What to set", paragraph_html(text), _lines_to_paste(outcome.exports))


def _spectra(scans: Scans, description: str) -> str:
    figure = Figure(figsize=(7.2, 3.8), layout="constrained")
    draw_spectra(figure, {"hard 90°": scans.hard, "right": scans.right, "mirrored": scans.mirrored}, magnitude=True)
    return figure_html(figure, description)


def what_must_appear(pulse: SelectivePulse, scans: Scans) -> str:
    system = pulse.system

    def visible(signals: dict[int, float]) -> str:
        return " and ".join(
            f"{system.labels[k]} at {system.shifts_hz[k]:+.0f} Hz from the carrier ({signal:.0%})"
            for k, signal in signals.items()
            if signal > _VISIBLE
        )

    right = {k: scans.signal(scans.right, k) for k in system.driven_spins}
    wrong = {k: scans.signal(scans.mirrored, k) for k in system.driven_spins}
    instead = f"you see {visible(wrong)} instead" if visible(wrong) else "no line appears"
    dark = [system.labels[k] for k, signal in right.items() if signal <= _VISIBLE]
    but = f", but not {' or '.join(dark)}" if dark else ""
    return f"You must see {visible(right)}{but}. If the sense of phase is wrong, {instead}."


def after_the_gate(scans: Scans) -> str:
    text = (
        f"After the gate itself, the signal is {scans.signal(scans.right):.0%} of a hard pulse's when all is right, "
        f"and {scans.signal(scans.mirrored):.0%} when the phases are mirrored."
    )
    if scans.contrast < _VISIBLE:
        return f"{text} The two spectra look alike, so this scan cannot tell the sense: rely on the selective pulse."
    return text


@mpl.rc_context(plots.STYLE)
def one_scan(plan: Plan, checks: Checks) -> str:
    pulse = checks.selective
    carrier = "Keep the gate's carrier."
    if pulse.carrier_move_hz:
        carrier = (
            f"No multiplet stands alone, so for this scan only, move the carrier by {pulse.carrier_move_hz:+g} Hz."
        )
    remedy = "without" if plan.negate_phases else "with"
    paragraphs = [
        f"The second shape is a selective 90° pulse of {quantity(checks.exports[0].duration, 's')} on "
        f"{pulse.system.labels[pulse.spin]}, from the same exporter. {carrier} Play it on thermal equilibrium, and "
        "acquire one scan. Positive frequencies are at higher ppm.",
        f"{what_must_appear(pulse, checks.after_selective)} In that case run the study again {remedy} --negate-phases. "
        "The percentages are of a hard pulse's signal, and are simulated without noise or relaxation.",
    ]
    return section_html(
        "One scan that checks it",
        *map(paragraph_html, paragraphs),
        _spectra(checks.after_selective, "spectra after the selective pulse"),
        _lines_to_paste(checks.exports),
        paragraph_html(after_the_gate(checks.after_gate) + " These spectra include your noise and relaxation."),
        _spectra(checks.after_gate, "spectra after the gate"),
    )


def what_must_hold(checks: Checks) -> str:
    text = (
        "The total error holds only while the experiment is as modelled. The table gives how far each quantity alone "
        "may be off, in either direction. The delays are those before and after the shape. The amplifier's gain and "
        "phase are their change from low power to full scale, taken to grow as the square of the amplitude. The order "
        "compares each with our estimate of what a careful lab achieves."
    )
    return section_html("What must hold", paragraph_html(text), checks.tolerances._repr_html_())
