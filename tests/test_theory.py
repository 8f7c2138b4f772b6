"""The closed forms against high-precision sums, reference values and simulations."""

from itertools import product

import mpmath as mp
import numpy as np
import pytest

import dfs_control as dfs
from dfs_control import theory
from reference import WEAK_PAIR


def unit(tau_c):
    return dfs.OUNoise(1 / (2 * np.pi), tau_c)


@pytest.mark.parametrize(
    ("n", "tau", "tau_c", "values"),
    [
        (2, 0.5, 1, [0.04625887227, 0.0250997207, 0.01388851645]),
        (4, 0.25, 0.1, [0.03573523447, 0.0152191564, 0.00104616096]),
        (4, 0.001, 10000, [8.333330833e-9, 5.208330833e-9, 6.249995e-9]),
    ],
)
def test_reference_zetas(n, tau, tau_c, values):
    found = [form(n, tau, unit(tau_c)) for form in (theory.zeta, theory.zeta1, theory.zeta2)]
    assert found == pytest.approx(values, rel=5e-9, abs=0)


@pytest.mark.parametrize(("tau_c", "n", "cp", "ts"), [(0.1, 4, 0.809312, 0.795566), (1, 16, 0.991076, 0.992928)])
def test_reference_fidelities(tau_c, n, cp, ts):
    assert theory.cp_fidelity(n, 2 / n, unit(tau_c)) == pytest.approx(cp, abs=1e-6)
    assert theory.ts_fidelity(n, 1 / n, unit(tau_c)) == pytest.approx(ts, abs=1e-6)


@mp.workdps(80)
def naive(n, x):
    x = mp.mpf(x)
    q, c = mp.exp(-x), 2 / (4 * n * x) ** 2
    zeta = 4 * c * (2 * n * (x + q - 1) + ((1 - q) / (1 + q)) ** 2 * (1 - 2 * n * (1 + q) - q ** (2 * n)))
    zeta1 = c * (2 * n * (x - mp.tanh(x)) + q * (1 - q) ** 2 * (1 - q ** (4 * n)) / (1 + q**2) ** 2)
    zeta2 = c * (1 - q) ** 2 * (1 - q ** (4 * n)) / (1 + q**2)
    v, t2 = 2 * zeta * (n * x) ** 2, (4 * n * x) ** 2
    cp = (3 + 4 * mp.exp(-v) + mp.exp(-4 * v)) / 8
    ts = mp.exp(-zeta1 * t2) * (mp.cosh(zeta1 * t2) + mp.cosh(zeta2 * t2 / 2)) / 2
    return [float(value) for value in (q + x - 1, (-1) ** n * (1 - q) ** 2 * q ** (n - 1), zeta, zeta1, zeta2, cp, ts)]


def test_ten_digits_over_the_whole_range():
    n, x = np.array(list(product([1, 2, 7, 1000, 10**6], [*np.geomspace(1e-9, 1e6, 46), 0.999, 1.999, 2.0]))).T
    forms = theory.B, theory.zeta, theory.zeta1, theory.zeta2, theory.cp_fidelity, theory.ts_fidelity
    found = [theory.A(x, unit(1)), *(form(n, x, unit(1)) for form in forms)]
    wanted = np.transpose([naive(int(count), value) for count, value in zip(n, x, strict=True)])
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("method", ["exact", "cumulant", "monte-carlo"])
@pytest.mark.parametrize("noise", [unit(1e-3), unit(0.3), unit(50), [unit(0.1), unit(2)]])
@pytest.mark.parametrize(
    ("build", "form"), [(dfs.carr_purcell, theory.cp_fidelity), (dfs.time_suspension, theory.ts_fidelity)]
)
def test_every_method_finds_the_closed_form(method, noise, build, form):
    channel = dfs.average_channel(WEAK_PAIR, build(3, 0.4), noise, method=method)
    assert abs(channel.fidelity() - form(3, 0.4, noise)) <= (4 * channel.error if method == "monte-carlo" else 1e-6)


def test_cycles_needed_is_the_least():
    noise = dfs.OUNoise(30, 1e-3)
    n = theory.cp_cycles_needed(0.9995, 0.01, noise)
    assert theory.cp_fidelity(n, 0.005 / n, noise) >= 0.9995 > theory.cp_fidelity(n - 1, 0.005 / (n - 1), noise)


def test_zero_delay_is_harmless():
    assert theory.cp_fidelity(3, 0, unit(1)) == theory.ts_fidelity(3, 0, unit(1)) == 1


@pytest.mark.parametrize(
    ("n", "tau", "noise", "cause"),
    [
        (0, 1, unit(1), "n must"),
        (1.5, 1, unit(1), "n must"),
        (1, -1, unit(1), "tau"),
        (1, 1, dfs.OUNoise(1, 1, [1, 2]), "collective"),
    ],
)
def test_bad_arguments(n, tau, noise, cause):
    with pytest.raises(ValueError, match=cause):
        theory.zeta(n, tau, noise)
