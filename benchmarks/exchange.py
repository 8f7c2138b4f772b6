"""The exchange-only x90, designed by `design_gate` and by L-BFGS-B on the gradients of filter_functions."""

import statistics
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import filter_functions as ff
import numpy as np
from scipy.linalg import expm_frechet
from scipy.optimize import minimize

import dfs_control as dfs

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import platforms

DOTS = platforms.dots(3)
CODE = dfs.noiseless_subsystem()
X90 = dfs.pauli_rotation("x", np.pi / 2)
NOISE = platforms.dot_noise(["J01", "J12"], 3, [(0.01, 1e-5)], [(1e5, 1e-4)])
STEPS = 24
STEP_NS = 5.0
PEAK_HZ = 1e8
PEER_SECONDS = 25  # for the peer's descents; the one that has begun is finished
_OMEGA = np.geomspace(1e-8, 3, 60)  # rad/ns; so few frequencies give the error to a few per cent


class Peer:
    """The error on the code and its gradient, in the three states of S_z = ½. Time is in ns."""

    def __init__(self) -> None:
        fully_symmetric = np.eye(8)[:, [1, 2, 4]].sum(axis=1) / np.sqrt(3)
        states = np.column_stack([CODE.isometry[:, ::2], fully_symmetric])
        self.controls = [2e-9 * np.pi * PEAK_HZ * states.conj().T @ each @ states for each in DOTS.controls.values()]
        self.fields = [states.conj().T @ dfs.spin_operator("z", k, 3) @ states for k in range(3)]
        self.basis = ff.Basis.ggm(3)
        # What each element of the basis costs the code: its action on the code's states, less a global phase.
        on_code = np.asarray(self.basis)[:, :, :2]
        kicks = (on_code - np.einsum("kaa->k", on_code[:, :2])[:, None, None] * np.eye(3, 2) / 2).reshape(9, -1)
        self.weights = (kicks.conj() @ kicks.T).real / 2
        sizes = [(0.01, 1e4)] * 2 + [(2e-9 * np.pi * 1e5, 1e5)] * 3  # the rms and τc of each source
        spectra = np.array([2 * rms**2 * tau_c / (1 + (_OMEGA * tau_c) ** 2) for rms, tau_c in sizes])
        self.measure = spectra * _OMEGA * np.log(_OMEGA[1] / _OMEGA[0]) / np.pi

    def _noise(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        controls = [[each, row, f"c{k}"] for k, (each, row) in enumerate(zip(self.controls, x, strict=True))]
        noise = [*controls, *([each, np.ones(STEPS), f"f{k}"] for k, each in enumerate(self.fields))]
        pulse = ff.PulseSequence(controls, noise, np.full(STEPS, STEP_NS), self.basis)
        matrix = pulse.get_control_matrix(_OMEGA, cache_intermediates=True)
        weighted = np.einsum("kl,alo,ao->ako", self.weights, matrix.conj(), self.measure)
        strength_slopes = np.repeat(np.eye(5, 2)[:, :, None], STEPS, axis=2)
        with mock.patch.object(ff.gradient, "calculate_filter_function_derivative", lambda _, slopes: slopes):
            slopes = pulse.get_filter_function_derivative(_OMEGA, n_coeffs_deriv=strength_slopes)
        return np.sum(weighted * matrix).real, 2 * np.einsum("ako,hotak->ht", weighted, slopes).real

    def _coherent(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        unitary = np.eye(3)
        changes = []
        for generator in -1j * STEP_NS * np.tensordot(x.T, self.controls, 1):
            steps = [expm_frechet(generator, -1j * STEP_NS * each) for each in self.controls]
            after = steps[0][0] @ unitary
            changes.append([after.conj().T @ change @ unitary for _, change in steps])
            unitary = after
        overlap = np.vdot(X90, unitary[:2, :2]) / 2
        slopes = np.einsum("ab,thab->ht", X90.conj(), (unitary @ changes)[..., :2, :2]) / 2
        return 1 - abs(overlap) ** 2, -2 * (overlap.conjugate() * slopes).real

    def __call__(self, flat: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of the error, on which L-BFGS-B does far better, and its gradient."""
        errors, gradients = zip(self._noise(flat.reshape(2, -1)), self._coherent(flat.reshape(2, -1)), strict=True)
        return np.log(sum(errors)), sum(gradients).ravel() / sum(errors)


def _peer(seed: int) -> tuple[float, float]:
    """The least exact error of its descents from random starts, and the time at which that descent ended."""
    cost = Peer()
    random = np.random.default_rng(seed)
    began = time.perf_counter()
    results = []
    while time.perf_counter() - began < PEER_SECONDS:
        bounds = [(1e-6, 1)] * 2 * STEPS  # its gradient divides by the amplitudes
        found = minimize(cost, random.random(2 * STEPS), jac=True, bounds=bounds, options={"ftol": 1e-5})
        results.append((found.fun, time.perf_counter() - began, found.x))
    _, seconds, x = min(results, key=lambda result: result[0])
    amplitudes_hz = dict(zip(DOTS.controls, PEAK_HZ * x.reshape(2, -1), strict=True))
    sequence = dfs.Sequence.from_arrays(1e-9 * STEP_NS, amplitudes_hz)
    return 1 - dfs.average_channel(DOTS, sequence, NOISE, CODE, tol=1e-8).fidelity(X90), seconds


def _ours(seed: int, target_error: float | None) -> tuple[float, float]:
    began = time.perf_counter()
    options = {"limits_hz": dict.fromkeys(DOTS.controls, (0, PEAK_HZ)), "steps": STEPS, "progress": False}
    _, report = dfs.design_gate(
        DOTS, CODE, X90, NOISE, 1e-9 * STEP_NS * STEPS, seed=seed, target_error=target_error, **options
    )
    return report.error, time.perf_counter() - began


def main() -> None:
    warnings.filterwarnings("ignore", module="filter_functions")
    print("\n| seed | filter_functions | seconds | ours, to that error: seconds | ratio | ours by default | seconds |")
    print("|---|---|---|---|---|---|---|")
    ratios = []
    for seed in range(3):
        error, seconds = _peer(seed)
        reached, our_seconds = _ours(seed, error)
        ratios.append(seconds / our_seconds if reached <= error else 0)
        default, default_seconds = _ours(seed, None)
        race = f"{error:.1e} | {seconds:.0f} | {our_seconds:.2g} | {ratios[-1]:.0f}"
        print(f"| {seed} | {race} | {default:.1e} | {default_seconds:.0f} |", flush=True)
    print(f"\nThe median ratio is {statistics.median(ratios):.0f}.")
