import numpy as np
import pytest
from scipy.integrate import quad

import dfs_control as dfs
import reference as ref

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


def test_a_divergent_integral_warns():
    with pytest.warns(dfs.AccuracyWarning, match="did not converge"):
        dfs.spectral_error(SPIN, dfs.Sequence([dfs.Delay(1e-3)]), lambda f: 1 / f)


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
