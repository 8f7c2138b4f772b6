import math
from functools import partial

import numpy as np
import pytest
from scipy.integrate import quad

import dfs_control as dfs
import hunt
import reference as ref
from dfs_control.solvers.filters import table

SPIN = dfs.SpinSystem([120])


def test_the_one_sided_spectrum_integrates_to_the_variance():
    assert quad(ref.NOISE.spectrum, 0, np.inf)[0] == pytest.approx((2 * np.pi * 30) ** 2, rel=1e-8)


def test_the_echo_has_its_textbook_filter():
    f = np.geomspace(1, 1e5, 50)
    wanted = 4 * np.sin(np.pi * f * 1e-2 / 2) ** 4 / (2 * np.pi * f) ** 2
    assert np.allclose(dfs.filter_function(SPIN, dfs.decoupling.cpmg(1, 1e-2), f), wanted, rtol=1e-9, atol=1e-25)


def test_the_code_filters_out_collective_noise_only():
    wait, code = dfs.Sequence([dfs.Delay(1e-3)]), dfs.pair_code(1)
    assert dfs.filter_function(ref.WEAK_PAIR, wait, 0, code) < 1e-30
    assert dfs.filter_function(ref.WEAK_PAIR, wait, 0, code, weights=[1, -1]) == pytest.approx(1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_spectral_error_is_the_weak_noise_limit(seed):
    random = np.random.default_rng(seed)
    system, sequence = ref.random_system(random, 2), ref.random_sequence(random, 2)
    tau_c, code = sequence.duration * 10.0 ** (seed - 4), [None, ref.random_code(random, 2, 2)][seed % 2]
    noise = dfs.OUNoise(2e-3 / np.sqrt(sequence.duration * min(sequence.duration, tau_c)), tau_c, [1, 0.5])
    error = dfs.spectral_error(system, sequence, noise.spectrum, code, weights=noise.weights)
    assert error == pytest.approx(
        1 - dfs.average_channel(system, sequence, noise, code, tol=1e-9).fidelity(), rel=1.5e-3
    )


def test_a_narrow_line_is_found_at_its_break():
    def mains(f):
        return np.exp(-(((f - 50) / 1e-3) ** 2) / 2) / np.sqrt(2 * np.pi) / 1e-3

    echo = dfs.decoupling.cpmg(1, 1e-2)
    assert dfs.spectral_error(SPIN, echo, mains, breaks_hz=[50]) == pytest.approx(
        dfs.filter_function(SPIN, echo, 50), rel=1e-3
    )


@pytest.mark.parametrize(("count", "power"), [(0, 1), (0, 1.5), (1, 3), (2, 5.5)])
def test_a_divergent_integral_is_refused(count, power):
    sequence = dfs.decoupling.cpmg(count, 1) if count else dfs.Sequence([dfs.Delay(1)])
    with pytest.raises(ValueError, match="diverges at 0 Hz"):
        dfs.spectral_error(SPIN, sequence, lambda f: 1e-6 / f**power)


@pytest.mark.parametrize(
    ("count", "power"), [(0, 0.5), (0, 0.99), (1, 2), (1, 2.6), (1, 2.99), (2, 4.5), (2, 4.99), (5, 2.9), (200, 4.9)]
)
@pytest.mark.parametrize("duration", [1, 3e-6])
def test_a_spectrum_as_steep_as_the_integral_allows(count, power, duration):
    """With jumps c at the times t, ∫ F / fᵖ df is a sum over c c |t - t|ᵖ⁺¹, by Euler's integral for Γ."""
    times = np.array([0, *((np.arange(count) + 0.5) / max(count, 1)), 1])
    jumps = np.diff((-1.0) ** np.arange(count + 1), prepend=0, append=0)
    lags = np.abs(np.subtract.outer(times, times))
    euler = -np.pi / (2 * math.gamma(power + 2) * np.sin(np.pi * (power + 1) / 2)) if power != 2 else np.pi / 12
    wanted = 1e-5 * (2 * np.pi) ** (power - 1) / 4 * euler * (jumps @ lags ** (power + 1) @ jumps)
    sequence = dfs.decoupling.cpmg(count, duration) if count else dfs.Sequence([dfs.Delay(duration)])
    found = dfs.spectral_error(SPIN, sequence, lambda f: 1e-5 / duration / (f * duration) ** power)
    assert found == pytest.approx(wanted, rel=1e-3)


def test_the_steep_echoes_have_their_known_errors():
    errors = [dfs.spectral_error(SPIN, dfs.decoupling.cpmg(1, 1), lambda f, p=p: 1e-3 / f**p) for p in (2.6, 2)]
    assert errors == pytest.approx([1.2665e-3, 1e-3 * np.pi**2 / 24], rel=1e-3)  # ∫ sin⁴x / x⁴ dx = π/3


GAPPED = dfs.System(1e3 * dfs.pauli("z") / 2)
LOCKED = dfs.Sequence([dfs.Delay(0.1)])


@pytest.mark.parametrize("sequence", [LOCKED, dfs.Sequence([dfs.Delay(0.05), dfs.Unitary(dfs.pauli("x"))] * 2)])
@pytest.mark.parametrize("tau_c", [10, 0.1, 1e-3])
@pytest.mark.parametrize("rms_hz", [30, 3, 0.1])
def test_a_spectral_error_is_right_or_refused_under_a_gap(sequence, tau_c, rms_hz):
    noise = dfs.OUNoise(rms_hz, tau_c, operator=dfs.pauli("x") / 2)
    exact = 1 - dfs.average_channel(GAPPED, sequence, noise, tol=1e-10).fidelity()
    error_under = partial(dfs.spectral_error, GAPPED, sequence, operator=noise.operator)
    try:
        assert error_under(noise.spectrum) == pytest.approx(exact, rel=0.4)
    except ValueError as refusal:
        second_order = 1e6 * error_under(lambda f: noise.spectrum(f) / 1e6)
        assert "average_channel" in str(refusal) and second_order != pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("steps", [[], [dfs.Rotation(1)]])
def test_no_time_no_error(steps):
    assert dfs.spectral_error(SPIN, dfs.Sequence(steps), ref.NOISE.spectrum) == 0
    assert not dfs.filter_function(SPIN, dfs.Sequence(steps), [0, 1]).any()


@pytest.mark.parametrize(
    ("spectrum", "cause"), [(lambda f: -f, "negative"), (lambda f: f * np.nan, "finite"), (3.0, "function")]
)
def test_bad_spectra(spectrum, cause):
    with pytest.raises(ValueError, match=cause):
        dfs.spectral_error(SPIN, dfs.Sequence([dfs.Delay(1e-3)]), spectrum)


def cpmg_filter(count, duration, f):
    """One spin's filter function, summed over the delays."""
    edges = duration * np.array([0, *((np.arange(count) + 0.5) / count), 1])
    transform = np.diff(np.exp(2j * np.pi * np.outer(f, edges))) @ (-1.0) ** np.arange(count + 1) / (2 * np.pi * f)
    return np.abs(transform) ** 2 / 4


@pytest.mark.parametrize(("centre", "area"), [(3e3, (2 * np.pi * 150) ** 2), (31_234.5, 1e7), (412_000, 1e10)])
def test_a_line_far_beyond_the_pulse_rate_is_found(centre, area):
    def line(f):
        return area * np.exp(-(((f - centre) / 12) ** 2) / 2) / np.sqrt(2 * np.pi) / 12

    f = centre + np.linspace(-100, 100, 2001)
    wanted = 1e-3 * 0.1 / 8 + np.trapezoid(line(f) * cpmg_filter(4, 0.1, f), f)
    error = dfs.spectral_error(SPIN, dfs.decoupling.cpmg(4, 0.1), lambda f: 1e-3 + line(f))
    assert error == pytest.approx(wanted, rel=1e-3) and wanted > 1e-3


def test_a_line_beyond_the_widest_band_is_refused(monkeypatch):
    monkeypatch.setattr(table, "MAX_LOBES", 1000)
    with pytest.raises(ValueError, match="stops at 1e\\+03 Hz"):
        dfs.spectral_error(SPIN, dfs.decoupling.cpmg(4, 1), lambda f: 1e-3 + 1e6 * (np.abs(f - 1e7) < 1e4))


@pytest.mark.parametrize(("count", "tau_c"), [(16, 1e-3), (16, 1e-6), (16, 1e3), (1000, 1e-3)])
def test_trains_of_hard_pulses(count, tau_c):
    train, noise = dfs.decoupling.cpmg(count, 0.1, amplitude_hz=250e3), dfs.OUNoise(0.3, tau_c)
    wanted = 1 - dfs.average_channel(ref.PAIR, train, noise, method="cumulant", tol=1).fidelity()
    assert dfs.spectral_error(ref.PAIR, train, noise.spectrum) == pytest.approx(wanted, rel=1.5e-3)


@pytest.mark.parametrize("seed", range(24))
def test_every_decade_of_tau_c_and_tol_against_the_closed_form(seed):
    random = np.random.default_rng(seed)
    duration, tol = 10 ** random.uniform(-6, 2), 10.0 ** -(2 + seed % 5)
    train, tau_c = hunt.train(random, duration, most=2), duration * 10 ** random.uniform(-3, 8)
    noise = hunt.noise_of(0.1, duration, tau_c, None)
    wanted = hunt.coherence_variances(1, train, noise)[0, 1] / 4
    assert dfs.spectral_error(SPIN, train, noise.spectrum, tol=tol) == pytest.approx(wanted, rel=tol, abs=1e-20)


@pytest.mark.parametrize("lobes", [20.3, 77.7, 151.1, 290.5])
def test_the_error_under_a_line_is_the_integral_of_the_filter_function(lobes):
    """The line is a lobe wide and far from 0 Hz, where `spectral_error` takes the filter from its FFT."""
    pulse, code = dfs.Sequence(ref.FOUR_SPIN.steps[:50]), dfs.pair_code(2)

    def line(f):
        return np.exp(-((f * pulse.duration - lobes) ** 2) / 2)

    f = (lobes + np.linspace(-8, 8, 81)) / pulse.duration
    wanted = np.trapezoid(line(f) * dfs.filter_function(ref.ACID, pulse, f, code), f)
    assert dfs.spectral_error(ref.ACID, pulse, line, code, tol=1e-5) == pytest.approx(wanted, rel=1e-5, abs=0)


def test_static_noise_is_not_passed_over():
    wait = dfs.Sequence([dfs.Delay(1e-3)])
    error = dfs.spectral_error(SPIN, wait, dfs.OUNoise(1, 1e30).spectrum)
    assert error == pytest.approx((2 * np.pi) ** 2 * dfs.filter_function(SPIN, wait, 0), rel=1e-3)
    with pytest.raises(ValueError, match="static noise.*filter_function at 0 Hz"):
        dfs.spectral_error(SPIN, wait, dfs.OUNoise(1, np.inf).spectrum)
