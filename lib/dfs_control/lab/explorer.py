"""The controls and the picture of the explorer notebook. Part of the notebooks, not of the public interface."""

from __future__ import annotations

import base64
import io
import warnings
from html import escape
from typing import Any

import ipywidgets as widgets
import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dfs_control.data.molecules import load_molecule
from dfs_control.data.shipped import MOLECULES, names_in
from dfs_control.display import plots
from dfs_control.lab.study.arrangement import Arrangement, arrange
from dfs_control.model import decoupling
from dfs_control.model.checks import AccuracyWarning
from dfs_control.model.noise import OUNoise
from dfs_control.model.paper_sequences import time_suspension
from dfs_control.model.sequences import Rotation, Sequence
from dfs_control.solvers.average import average_channel
from dfs_control.solvers.noise_free import gate_fidelity, leakage_curve
from dfs_control.solvers.paper_gate import paper_gate

_TAU_CS = np.geomspace(1e-5, 1, 11)
_TOL = 1e-5
_TRAINS: dict[str, Any] = {
    "CPMG": decoupling.cpmg,
    "XY4": decoupling.xy4,
    "XY8": decoupling.xy8,
    "Uhrig": decoupling.uhrig,
}
SEQUENCES = ["paper's gate", "time suspension", *_TRAINS]


def _sequence(spins: Arrangement, kind: str, n: int, rf_hz: float | None) -> Sequence:
    """n cycles in the time 1/2J of the paper's gate. A train stands in for its 2n π pulses."""
    gate = paper_gate(spins.driven(), spins.qubits)
    if kind in _TRAINS:
        if 2 * n % (cycle := {"XY4": 4, "XY8": 8}.get(kind, 2)):
            raise ValueError(f"{kind} has {cycle} pulses to a cycle, so n must be a multiple of {cycle // 2}")
        train = _TRAINS[kind](2 * n, gate.duration, amplitude_hz=rf_hz)
        ideal = Sequence([Rotation(np.pi / 2, np.pi / 2), train, Rotation(np.pi / 2, -np.pi / 2)])
    else:
        ideal = gate.build(n, gate.duration) if kind == SEQUENCES[0] else time_suspension(n, gate.duration / (4 * n))
    if rf_hz is not None and any(isinstance(step, Rotation) and step.spins for step in ideal):
        raise ValueError("this sequence turns single spins, which hard pulses cannot do; tick 'ideal pulses'")
    return ideal if rf_hz is None else ideal.with_pulses(lambda rotation: rotation.hard(rf_hz))


def _render(spins: Arrangement, sequence: Sequence, noise: OUNoise) -> tuple[bytes, str]:
    """The picture as PNG, and a line on the errors."""
    system, code, times = spins.system, spins.code, np.linspace(0, sequence.duration, 400)
    *curve, error = (
        1 - average_channel(system, sequence, OUNoise(noise.rms_hz, tau_c), code, tol=_TOL).fidelity()
        for tau_c in (*_TAU_CS, noise.tau_c)
    )
    with mpl.rc_context(plots.STYLE):
        figure = Figure(figsize=(9, 2.8))
        diagram, leakage, errors = figure.subplots(1, 3)
        figure.subplots_adjust(0.07, 0.17, 0.98, 0.9, 0.33)
        if sequence.peak_hz:
            plots.draw_amplitude(diagram, sequence)
        else:
            plots.draw_rotations(diagram, sequence, spins.driven().labels, annotate=False)
        diagram.set_title("pulses")
        leakage.plot(1e3 * times, leakage_curve(system, sequence, code, times), **plots.line(0))
        leakage.set(
            title="leakage without noise", xlabel="time (ms)", ylabel="population outside the code", ylim=(0, 1)
        )
        errors.loglog(_TAU_CS, np.maximum(curve, _TOL / 100), **plots.line(0))
        errors.plot(noise.tau_c, max(error, _TOL / 100), **plots.points(1))
        errors.set(title="error from the noise", xlabel=plots.TAU_C, ylabel="1 − F", ylim=(_TOL / 10, 1))
        for axis in (errors.xaxis, errors.yaxis):
            axis.set_minor_locator(NullLocator())
        image = io.BytesIO()
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 1})
    coherent = 1 - gate_fidelity(system, sequence, paper_gate(spins.driven(), spins.qubits).target, code=code)
    included = ", with relaxation and other nuclei where the molecule has them," * bool(
        system.relaxes or system.gamma_ratios
    )
    pairs = ", ".join("-".join(system.labels[2 * q : 2 * q + 2]) for q in range(spins.qubits))
    left_out = "".join(f" {spins.molecule.labels[k]} is left out." for k in spins.left_out)
    return (
        image.getvalue(),
        f"Noise error {error:.2e}{included} on {pairs}. Without noise, error against the logical π/2 rotation "
        f"{coherent:.2e}.{left_out}",
    )


class Explorer:
    """Controls that redraw the pulse diagram, the leakage through time and the error against τc."""

    def __init__(self, molecule: str = "two-spin") -> None:
        slider = {"continuous_update": False, "readout_format": ".3g"}
        self.controls = {
            "molecule": widgets.Combobox(
                value=molecule, options=names_in(MOLECULES), description="molecule", continuous_update=False
            ),
            "pairs": widgets.Text(placeholder="such as C1-C2", description="pairs", continuous_update=False),
            "sequence": widgets.Dropdown(options=SEQUENCES, description="sequence"),
            "n": widgets.IntSlider(value=4, min=1, max=32, description="n", continuous_update=False),
            "rms_hz": widgets.FloatLogSlider(value=30, min=0, max=2, step=0.01, description="noise (Hz)", **slider),
            "tau_c": widgets.FloatLogSlider(value=1e-3, min=-5, max=0, description="τc (s)", **slider),
            "rf_khz": widgets.FloatLogSlider(value=25, min=0, max=2.4, step=0.01, description="RF (kHz)", **slider),
            "ideal": widgets.Checkbox(value=True, description="ideal pulses"),
        }
        self.message, self.picture = widgets.HTML(), widgets.Image(format="png", layout={"max_width": "900px"})
        self.controls["rf_khz"].observe(lambda _: setattr(self.controls["ideal"], "value", False), "value")
        for control in self.controls.values():
            control.observe(self.redraw, "value")
        row = widgets.HBox(list(self.controls.values()), layout={"flex_flow": "row wrap"})
        self.widget, self._drawn = widgets.VBox([row, self.message, self.picture]), {}  # type: ignore[var-annotated]
        self.redraw()

    def redraw(self, _: object = None) -> None:
        setting = {name: control.value for name, control in self.controls.items()}
        if setting == self._drawn:
            return
        self._drawn = setting
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AccuracyWarning)
                spins = arrange(load_molecule(setting["molecule"].strip()), setting["pairs"])
                rf_hz = None if setting["ideal"] else 1e3 * setting["rf_khz"]
                sequence = _sequence(spins, setting["sequence"], setting["n"], rf_hz)
                self.picture.value, text = _render(spins, sequence, OUNoise(setting["rms_hz"], setting["tau_c"]))
            self.message.value = escape(" ".join([text, *(f"Warning: {w.message}." for w in caught[:2])]))
            self.picture.layout.visibility = "visible"
        except ValueError as error:
            self.message.value = f"<b>Cannot show this setting:</b> {escape(str(error))}."
            self.picture.layout.visibility = "hidden"

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """The live widget, and its present picture for readers without a kernel."""
        still = {"image/png": base64.b64encode(self.picture.value).decode()} if len(self.picture.value) else {}
        return self.widget._repr_mimebundle_(**options) | still | {"text/plain": "<Explorer>"}
