import numpy as np
import pytest
import qctrlopencontrols as qctrl

import dfs_control as dfs
from dfs_control import decoupling


def centres_and_phases(sequence):
    ends = np.cumsum([step.duration for step in sequence])
    pulses = [
        (end - s.duration / 2, s.phase) for end, s in zip(ends, sequence, strict=True) if not isinstance(s, dfs.Delay)
    ]
    return np.transpose(pulses)


@pytest.mark.parametrize("amplitude_hz", [None, 1e3])
@pytest.mark.parametrize(
    ("ours", "count", "theirs", "argument"),
    [
        *[(decoupling.cpmg, k, qctrl.new_cpmg_sequence, k) for k in (1, 4, 7)],
        *[(decoupling.uhrig, k, qctrl.new_uhrig_sequence, k) for k in (1, 4, 7)],
        *[
            (decoupling.concatenated, k, qctrl.new_x_concatenated_sequence, order)
            for order, k in enumerate((1, 2, 5, 10, 21), 1)
        ],
    ],
)
def test_times_and_phases_against_open_controls(ours, count, theirs, argument, amplitude_hz):
    sequence, wanted = ours(count, 2.0, amplitude_hz=amplitude_hz), theirs(2.0, argument)
    assert np.allclose(centres_and_phases(sequence), [wanted.offsets, wanted.azimuthal_angles])
    assert sequence.duration == pytest.approx(2.0)


@pytest.mark.parametrize(("build", "axes"), [(decoupling.xy4, "xyxy" * 4), (decoupling.xy8, "xyxyyxyx" * 2)])
def test_xy_sequences_have_the_cpmg_times(build, axes):
    wanted = qctrl.new_cpmg_sequence(2.0, 16).offsets, [np.pi / 2 * (axis == "y") for axis in axes]
    assert np.allclose(centres_and_phases(build(16, 2.0)), wanted)


def test_the_papers_carr_purcell_has_no_half_delays():
    times = centres_and_phases(dfs.carr_purcell(2, 0.5))[0, 1:-1]
    assert np.allclose(times, qctrl.new_carr_purcell_sequence(2.0, 4).offsets + 0.25)


@pytest.mark.parametrize("amplitude_hz", [None, 1e7])
@pytest.mark.parametrize(
    ("build", "count", "word"),
    [
        *[(build, k, "y" if k % 2 else "i") for build in (decoupling.cpmg, decoupling.uhrig) for k in (1, 2, 5, 6)],
        *[(decoupling.concatenated, k, "x" if k % 2 else "i") for k in (1, 2, 5, 10)],
        *[(decoupling.xy4, 4 * k, "i") for k in (1, 2, 3)],
        *[(decoupling.xy8, 8 * k, "i") for k in (1, 2)],
    ],
)
def test_shifts_are_refocused_at_odd_and_even_counts(build, count, word, amplitude_hz):
    sequence = build(count, 0.0123, amplitude_hz=amplitude_hz)
    assert dfs.gate_fidelity(dfs.SpinSystem([310, -77]), sequence, dfs.pauli(2 * word)) > 1 - 1e-6


@pytest.mark.parametrize("order", [3, 4])
def test_repeated_concatenated_cycles_refocus(order):
    sequence = decoupling.concatenated(40, 0.0123, order=order)
    assert dfs.gate_fidelity(dfs.SpinSystem([310]), sequence, np.eye(2)) == pytest.approx(1)


def test_pulses_may_touch_but_not_overlap():
    assert decoupling.cpmg(10, 5e-3, amplitude_hz=1e3).duration == pytest.approx(5e-3)
    for build in (decoupling.cpmg, decoupling.uhrig, decoupling.concatenated):
        with pytest.raises(ValueError, match="overlap"):
            build(10, 4.99e-3, amplitude_hz=1e3)


@pytest.mark.parametrize(
    ("build", "count"), [(decoupling.xy4, 6), (decoupling.xy8, 12), (decoupling.concatenated, 4), (decoupling.cpmg, 0)]
)
def test_bad_counts(build, count):
    with pytest.raises(ValueError, match="count"):
        build(count, 1)
