"""The controls and the picture of the explorer notebook."""

from __future__ import annotations

import base64
import io
import warnings
from functools import lru_cache, partial
from html import escape
from typing import Any

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dfs_control import decoupling, style
from dfs_control.design.rf.paper_gate import paper_gate
from dfs_control.files.shipped import MOLECULES, names_in
from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.codes import Code
from dfs_control.model.noise import OUNoise
from dfs_control.model.sequences import Sequence
from dfs_control.nmr.paper_sequences import time_suspension
from dfs_control.nmr.pulses import Rotation
from dfs_control.nmr.spins import SpinSystem
from dfs_control.plots import diagrams
from dfs_control.solvers.average import channel_and_warnings
from dfs_control.solvers.noise_free import gate_fidelity, leakage_curve
from dfs_control.workbench.study.arrangement import Arrangement, arrange
from dfs_control.workbench.tables.molecules import load_molecule

_TAU_CS = np.geomspace(1e-5, 1, 11)  # s; the correlation times of the error curve
_TOL = 1e-5  # of each simulation; loose, so that the picture follows the controls quickly
_TRAJECTORIES = 80  # for finite pulses on four spins, at first; the exact method can take seconds for each point
_ERROR_FLOOR = _TOL / 100  # smaller errors are drawn at this value, below the logarithmic axis
_LEAKAGE_POINTS = 400  # more than the panel has pixels across
_MAX_WARNINGS = 2  # that are shown; the simulations of one picture tend to repeat each other's
_CACHED_POINTS = 500  # of the curves that were drawn last
_QUICK_SPINS = 3  # a molecule with more is shown first on its paired spins alone, without relaxation
_RANGES = {"n": (1, 32), "rms_hz": (1, 100), "tau_c": (1e-5, 1), "rf_khz": (1, 250)}  # of the numbers
_STALE = "<style>.dfs-control-picture { opacity: 0.25 }</style><i>Working. The picture is of the last setting.</i>"
# Each train, with the pulses in one of its cycles.
_TRAINS: dict[str, Any] = {
    "CPMG": (decoupling.cpmg, 2),
    "XY4": (decoupling.xy4, 4),
    "XY8": (decoupling.xy8, 8),
    "Uhrig": (decoupling.uhrig, 2),
}
_PAPER_GATE = "paper's gate"
SEQUENCES = [_PAPER_GATE, "time suspension", *_TRAINS]  # the choices in the menu


def _train_gate(kind: str, n: int, duration: float, rf_hz: float | None) -> Sequence:
    """The paper's gate with a decoupling train in place of its 2n π pulses, between the same two π/2 rotations."""
    build, cycle = _TRAINS[kind]
    if (2 * n) % cycle != 0:
        raise ValueError(f"{kind} has {cycle} pulses to a cycle, so n must be a multiple of {cycle // 2}")
    train = build(2 * n, duration, amplitude_hz=rf_hz)
    return Sequence([Rotation(np.pi / 2, phase=np.pi / 2), train, Rotation(np.pi / 2, phase=-np.pi / 2)])


def _sequence(spins: Arrangement, kind: str, n: int, rf_hz: float | None) -> Sequence:
    """n cycles in the time 1/2J of the paper's gate. The pulses have the amplitude `rf_hz`, or are ideal without it."""
    gate = paper_gate(spins.driven(), spins.qubits)
    if kind in _TRAINS:
        sequence = _train_gate(kind, n, gate.duration, rf_hz)
    elif kind == _PAPER_GATE:
        sequence = gate.build(n, gate.duration)
    else:
        sequence = time_suspension(n, gate.duration / (4 * n))
    if rf_hz is None:
        return sequence
    if any(isinstance(step, Rotation) and step.spins for step in sequence):
        raise ValueError("this sequence turns single spins, which hard pulses cannot do; tick 'ideal pulses'")
    return sequence.with_pulses(lambda rotation: rotation.hard(rf_hz))


@lru_cache(_CACHED_POINTS)
def _noise_error(system: SpinSystem, code: Code, sequence: Sequence, noise: OUNoise, method: str) -> tuple[float, str]:
    """1 - F against the noise-free evolution, and any warning. It is kept, so moving the marker costs one point."""
    channel, warning, _ = channel_and_warnings(system, sequence, noise, code, method, _TOL, _TRAJECTORIES)
    return 1 - channel.fidelity(), warning


def _draw_pulses(ax: Axes, spins: Arrangement, sequence: Sequence) -> None:
    if sequence.peak_hz:
        diagrams.draw_amplitude(ax, sequence)
    else:
        diagrams.draw_rotations(ax, sequence, spins.driven().labels, annotate=False)
    ax.set_title("pulses")


def _draw_leakage(ax: Axes, spins: Arrangement, sequence: Sequence) -> None:
    times = np.linspace(0, sequence.duration, _LEAKAGE_POINTS)
    ax.plot(1e3 * times, leakage_curve(spins.system, sequence, spins.code, times), **style.line(0))
    ax.set(title="leakage without noise", xlabel="time (ms)", ylabel="population outside the code", ylim=(0, 1))


def _draw_errors(ax: Axes, curve: list[float], tau_c: float, error: float) -> None:
    """Draw the error at each of _TAU_CS, with a marker for that at the chosen correlation time."""
    ax.loglog(_TAU_CS, np.maximum(curve, _ERROR_FLOOR), **style.line(0))
    ax.plot(tau_c, max(error, _ERROR_FLOOR), **style.points(1))
    ax.set(title="error from the noise", xlabel=style.TAU_C, ylabel="1 − F", ylim=(_TOL / 10, 1))
    ax.xaxis.set_minor_locator(NullLocator())  # minor ticks are slow to draw
    ax.yaxis.set_minor_locator(NullLocator())


def _summary(spins: Arrangement, sequence: Sequence, noise_error: float) -> str:
    """A line of text on the errors with and without noise, and on which spins were simulated."""
    system = spins.system
    target = paper_gate(spins.driven(), spins.qubits).target
    coherent_error = 1 - gate_fidelity(system, sequence, target, code=spins.code)
    included = ", with relaxation," if system.relaxes else ", without relaxation,"
    pairs = ", ".join(spins.pair_names)
    left_out = "".join(f" {spins.molecule.labels[k]} is left out." for k in spins.left_out)
    return (
        f"Noise error {noise_error:.2e}{included} on {pairs}. Without noise, error against the logical π/2 rotation "
        f"{coherent_error:.2e}.{left_out}"
    )


def _render(spins: Arrangement, sequence: Sequence, noise: OUNoise, method: str) -> tuple[bytes, str]:
    """The picture as PNG, and a line of text on the errors."""
    noises = [OUNoise(noise.rms_hz, tau_c) for tau_c in (noise.tau_c, *_TAU_CS)]
    (error, *curve), messages = zip(
        *(_noise_error(spins.system, spins.code, sequence, each, method) for each in noises), strict=True
    )
    check.warn(*messages, stacklevel=1)
    image = io.BytesIO()
    with mpl.rc_context(style.STYLE):
        figure = Figure(figsize=(9, 2.8))
        pulse_ax, leakage_ax, error_ax = figure.subplots(1, 3)
        figure.subplots_adjust(left=0.07, bottom=0.17, right=0.98, top=0.9, wspace=0.33)
        _draw_pulses(pulse_ax, spins, sequence)
        _draw_leakage(leakage_ax, spins, sequence)
        _draw_errors(error_ax, curve, noise.tau_c, error)
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 1})  # the fastest compression
    return image.getvalue(), _summary(spins, sequence, error)


def _controls(molecule: str) -> dict[str, Any]:
    """The input widgets, by name."""
    return {
        "molecule": widgets.Combobox(
            value=molecule, options=names_in(MOLECULES), description="molecule", continuous_update=False
        ),
        "pairs": widgets.Text(placeholder="such as C1-C2", description="pairs", continuous_update=False),
        "sequence": widgets.Dropdown(options=SEQUENCES, description="sequence"),
        "n": widgets.IntText(4, description="n"),
        "rms_hz": widgets.FloatText(30, description="noise (Hz)"),
        "tau_c": widgets.FloatText(1e-3, description="τc (s)"),
        "rf_khz": widgets.FloatText(25, description="RF (kHz)"),
        "ideal": widgets.Checkbox(value=True, description="ideal pulses"),
    }


def _with_slider(box: Any, low: float, high: float) -> Any:
    """A box for a number, with a slider that follows it. A slider's own box would change a number without a word."""
    options = {"value": box.value, "readout": False, "continuous_update": False, "layout": {"width": "150px"}}
    if isinstance(box, widgets.IntText):
        slider = widgets.IntSlider(min=low, max=high, **options)
    else:
        slider = widgets.FloatLogSlider(min=np.log10(low), max=np.log10(high), step=0.01, **options)
    box.layout.width = "170px"

    def follow_slider(change: Any) -> None:
        if not np.isclose(change.new, box.value, atol=0):
            box.value = type(box.value)(float(f"{change.new:.3g}"))

    def follow_box(change: Any) -> None:
        if low <= change.new <= high:
            slider.value = change.new

    slider.observe(follow_slider, "value")
    box.observe(follow_box, "value")
    return widgets.HBox([box, slider])


class Explorer:
    """Controls that redraw the pulse diagram, the leakage through time and the error against τc.

    Parameters
    ----------
    molecule : str, optional
        The molecule to start with: the name of a shipped one, or the path of a file.
    """

    def __init__(self, molecule: str = "two-spin") -> None:
        self.controls = _controls(molecule)
        self.message = widgets.HTML()
        self.picture = widgets.Image(format="png", layout={"max_width": "900px"})
        self.picture.add_class("dfs-control-picture")
        self.again = widgets.Button(description="read the file again")
        self.whole = widgets.Button(description="simulate it all")
        self.again.on_click(self.redraw)
        self.whole.on_click(partial(self.redraw, whole=True))
        inputs = [
            _with_slider(each, *_RANGES[name]) if name in _RANGES else each for name, each in self.controls.items()
        ]
        row = widgets.HBox([*inputs, self.again, self.whole], layout={"flex_flow": "row wrap"})
        self.widget = widgets.VBox([row, self.message, self.picture])
        self._is_busy = False
        for name, control in self.controls.items():
            control.observe(partial(self._changed, name), "value")
        self.redraw()

    def _changed(self, name: str, _: object) -> None:
        """Bring a typed number into its range, and redraw. Setting the RF also unticks "ideal pulses"."""
        if self._is_busy:
            return
        control = self.controls[name]
        typed = control.value
        self._is_busy = True
        try:
            if name in _RANGES:
                low, high = _RANGES[name]
                control.value = min(high, max(low, typed))
            self.controls["ideal"].value &= name != "rf_khz"
        finally:
            self._is_busy = False
        self.redraw()
        if control.value != typed:
            self.message.value += (
                f" <b>{control.description} was changed from {typed:g} to its limit, {control.value:g}.</b>"
            )

    def redraw(self, _: object = None, *, whole: bool = False) -> None:
        """Read the molecule afresh, and bring the picture and the message up to date. A widget's event is ignored."""
        self.message.value = _STALE
        try:
            self._show({name: control.value for name, control in self.controls.items()}, whole)
        except ValueError as error:
            self.message.value = f"<b>Cannot show this setting:</b> {escape(str(error))}."
            self.picture.layout.visibility = "hidden"

    def _show(self, settings: dict[str, Any], whole: bool) -> None:
        """Simulate these settings, and show the picture with its summary and the first warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            spins = arrange(load_molecule(settings["molecule"].strip()), settings["pairs"])
            is_rough = not whole and spins.system.spins > _QUICK_SPINS and spins.paired != spins.system
            if is_rough:
                spins = Arrangement(spins.paired, spins.qubits, kept=2 * spins.qubits)
            rf_hz = None if settings["ideal"] else 1e3 * settings["rf_khz"]
            sequence = _sequence(spins, settings["sequence"], settings["n"], rf_hz)
            is_sampled = not whole and rf_hz is not None and spins.system.spins > _QUICK_SPINS
            noise = OUNoise(settings["rms_hz"], settings["tau_c"])
            png, summary = _render(spins, sequence, noise, "monte-carlo" if is_sampled else "exact")
        shortcuts = ["has the paired spins alone"] * is_rough + ["samples the noise, to about 15 %"] * is_sampled
        rough = f'This is rough: it {" and ".join(shortcuts)}. "Simulate it all" mends that, and can take a minute.'
        notes = [f"Warning: {warning.message}." for warning in caught[:_MAX_WARNINGS]]
        self.whole.disabled = not shortcuts
        self.picture.value = png
        self.message.value = escape(" ".join([summary, *[rough] * bool(shortcuts), *notes]))
        self.picture.layout.visibility = "visible"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """The live widget, and its present picture for readers without a kernel."""
        bundle = dict(self.widget._repr_mimebundle_(**options))
        if len(self.picture.value):
            bundle["image/png"] = base64.b64encode(self.picture.value).decode()
        bundle["text/plain"] = "<Explorer>"
        return bundle
