"""Each tolerance, against a simulation with that one thing changed."""

import re
from dataclasses import replace

import numpy as np
import pytest

import dfs_control as dfs

X90 = dfs.pauli_rotation("x", np.pi / 2)
PAIR = dfs.SpinSystem([3000, -2000], {(0, 1): 150}, labels=["A", "B"])
CODE = dfs.pair_code(1)
LAB = dfs.Spectrometer(peak_hz=15e3, ring_time=2e-6, dead_time=2e-5, rf_scales={0.98: 1, 1.01: 2})

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def gate():
    return dfs.design_gate(PAIR, CODE, X90, None, 3e-3, spectrometer=LAB, iterations=40, progress=False).sequence


@pytest.fixture(scope="module")
def allowed(gate):
    return dfs.tolerances(PAIR, gate, X90, CODE, spectrometer=LAB)


def pair_with(name, change):
    moves = {"carrier": [change, change], "shift A": [change, 0], "shift B": [0, change]}
    if name in moves:
        return replace(PAIR, shifts_hz=np.add(PAIR.shifts_hz, moves[name]))
    if name == "coupling A-B":
        return replace(PAIR, couplings_hz={(0, 1): 150 + change})
    return PAIR


def lab_with(name, change):
    lab = replace(LAB, peak_hz=None, dead_time=0)  # the changed gate may break these limits
    if name == "power":
        return replace(lab, rf_scales={scale * (1 + change): weight for scale, weight in lab.rf_scales.items()})
    if name == "ring time":
        return replace(lab, ring_time=max(0, lab.ring_time + change))
    return lab


def gate_with(name, change, gate):
    before, *shape, after = gate.steps
    loads = [(step.amplitude_hz / 15e3) ** 2 for step in shape]
    if name == "delay":
        before = dfs.Delay(before.duration + change)
    elif name == "delay after":
        after = dfs.Delay(after.duration + change)
    elif name == "amplifier gain":
        shape = [replace(s, amplitude_hz=s.amplitude_hz * (1 + change * x)) for s, x in zip(shape, loads, strict=True)]
    elif name == "amplifier phase":
        shape = [replace(s, phase=s.phase + change * x) for s, x in zip(shape, loads, strict=True)]
    return dfs.Sequence([before, *shape, after])


def error_with(name, change, gate):
    system = pair_with(name, change)
    lab = lab_with(name, change)
    sequence = gate_with(name, change, gate)
    return 1 - dfs.average_channel(system, sequence, None, CODE, spectrometer=lab).fidelity(X90)


def test_each_tolerance_adds_the_stated_error(gate, allowed):
    nominal = error_with("power", 0, gate)
    assert len(allowed) == 10 and allowed.error == pytest.approx(nominal, abs=1e-6)
    for name, size in allowed.items():
        added = max(error_with(name, sign * size, gate) for sign in (1, -1)) - nominal
        assert added == pytest.approx(1e-3, rel=0.03), name


def test_the_tightest_come_first_in_a_labs_units(allowed):
    in_hz = [size for name, size in allowed.items() if allowed.units[name] == "Hz"]
    assert in_hz == sorted(in_hz)
    assert all(unit in repr(allowed) and unit in allowed._repr_html_() for unit in ("Hz", "dB", "°", "ns"))

    # Unlike quantities are ranked by how far a careful lab is off.
    usual_miss = {"Hz": 1, "s": 1e-7, "": 0.01, "rad": np.radians(1)}
    in_usual_misses = [size / usual_miss[allowed.units[name]] for name, size in allowed.items()]
    assert in_usual_misses == sorted(in_usual_misses)

    # The last column has those units whatever the tolerances are, so read the first number of each row.
    shown_units = {"Hz": 1, "kHz": 1e3, "ns": 1e-9, "µs": 1e-6, "%": 0.01, "°": np.radians(1)}
    for name, size in allowed.items():
        number, unit = re.search(rf"(?m)^{name} +([\d.]+) ?(\S+)", repr(allowed)).groups()
        assert float(number) * shown_units[unit] == pytest.approx(size, rel=0.05), name


def test_closed_forms_and_what_does_not_matter():
    wait = dfs.Sequence([dfs.Delay(1e-3)])
    allowed = dfs.tolerances(dfs.SpinSystem([0, 0]), wait, np.eye(2), CODE, added_error=1e-2)
    assert allowed["shift S0"] == pytest.approx(np.arcsin(0.1) / np.pi / 1e-3, rel=0.01)
    assert allowed["carrier"] == allowed["power"] == allowed["delay"] == np.inf and "any amount" in repr(allowed)
    with pytest.raises(ValueError, match="added_error"):
        dfs.tolerances(PAIR, wait, X90, CODE, added_error=0)
