"""Other ways to the same numbers. Each returns an entanglement fidelity with the noise-free evolution."""

import warnings
from functools import cache

import filter_functions as ff
import numpy as np
import qutip
from qutip.solver.heom import BosonicBath, HEOMSolver
from scipy.linalg import expm

import dfs_control as dfs
from cases import Case
from dfs_control.nmr.relaxation import pauli_rates
from dfs_control.solvers.exact.method import code_operators, superoperator_from

_HEOM_OPTIONS = {
    "progress_bar": False,
    "store_ados": True,
    "method": "dop853",
    "atol": 1e-9,
    "rtol": 1e-8,
    "nsteps": 10**6,
}


def spin_operators(system: dfs.SpinSystem) -> list[np.ndarray]:
    n = system.spins
    return [sum(dfs.pauli("i" * k + axis + "i" * (n - 1 - k)) for k in range(n)) / 2 for axis in "xyz"]


def _controls(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Each step's duration, and its complex RF in rad/s."""
    rf = [2 * np.pi * s.amplitude_hz * np.exp(1j * s.phase) if isinstance(s, dfs.Pulse) else 0j for s in case.sequence]
    return np.array([step.duration for step in case.sequence]), np.array(rf)


def heom(case: Case, depth: int, *, tuned: bool) -> float:
    """Step by step, so that no pulse is missed, with sparse operators and the fastest integrator that meets 1e-6.

    Tuned, it propagates half the code's operators as we do, and builds each distinct step's solver once.
    """
    (x, y, z), (durations, rf), v = spin_operators(case.system), _controls(case), case.code.isometry
    m = v.shape[1]
    terms = case.noise if isinstance(case.noise, list) else [case.noise]
    variances, rates = [(2 * np.pi * term.rms_hz) ** 2 for term in terms], [1 / term.tau_c for term in terms]
    bath = BosonicBath(qutip.Qobj(z).to("csr"), variances, rates, [], [], combine=False)
    solvers = {
        c: HEOMSolver(
            qutip.Qobj(case.system.hamiltonian + c.real * x + c.imag * y).to("csr"), bath, depth, options=_HEOM_OPTIONS
        )
        for c in set(rf)
    }
    every = [np.outer(v[:, i], v[:, j].conj()) for j in range(m) for i in range(m)]
    images = []
    for operator in code_operators(v) if tuned else every:
        state = qutip.Qobj(operator)
        for duration, c in zip(durations, rf, strict=True):
            state = solvers[c].run(state, [0, duration]).final_ado_state
        images.append(state.rho.full())
    stack = np.array(images)
    superoperator = superoperator_from(stack, m) if tuned else stack.T.reshape(-1, m * m)
    target = dfs.propagator(case.system, case.sequence) @ v
    return np.vdot(np.kron(target.conj(), target), superoperator).real / m**2


def heom_in_the_lab(case: Case, depth: int, ring_time: float) -> float:
    """Tuned as above, with T₁ and T₂ as Lindblad terms and the probe's field as a function of time."""
    system, v = case.system, case.code.isometry
    x, y, z = (qutip.Qobj(operator).to("csr") for operator in spin_operators(system))
    jumps = [
        qutip.Qobj(np.sqrt(rate) * sigma).to("csr")
        for rate, sigma in zip(
            pauli_rates(system).ravel(),
            [2 * dfs.spin_operator(axis, k, system.spins) for k in range(system.spins) for axis in "xyz"],
            strict=True,
        )
    ]
    field = {"start": 0j, "steady": 0j}

    def felt(t: float) -> complex:
        return field["steady"] + (field["start"] - field["steady"]) * np.exp(-t / ring_time)

    free = qutip.liouvillian(qutip.Qobj(system.hamiltonian).to("csr"), jumps)
    generator = [free, [qutip.liouvillian(x), lambda t: felt(t).real], [qutip.liouvillian(y), lambda t: felt(t).imag]]
    bath = BosonicBath(z, [(2 * np.pi * case.noise.rms_hz) ** 2], [1 / case.noise.tau_c], [], [])
    solver = HEOMSolver(qutip.QobjEvo(generator), bath, depth, options=_HEOM_OPTIONS)
    images = []
    for operator in code_operators(v):
        state, field["start"] = qutip.Qobj(operator), 0j
        for duration, field["steady"] in zip(*_controls(case), strict=True):
            state = solver.run(state, [0, duration]).final_ado_state
            field["start"] = felt(duration)
        images.append(state.rho.full())
    target, m = dfs.propagator(system, case.sequence) @ v, v.shape[1]
    return np.vdot(np.kron(target.conj(), target), superoperator_from(np.array(images), m)).real / m**2


@cache
def _basis(d: int) -> ff.Basis:
    """Its default basis, cached so that its tables are built once. The Pauli basis runs out of memory on four spins."""
    return ff.Basis.ggm(d)


def filter_functions(case: Case, *, transfer_matrix: bool, frequencies: int = 200) -> float:
    """On the whole space. Its infidelity is linear in the spectrum; its error transfer matrix exponentiates."""
    (x, y, z), (durations, rf) = spin_operators(case.system), _controls(case)
    ones, h = np.ones(len(rf)), case.system.hamiltonian
    pulse = ff.PulseSequence([[h, ones], [x, rf.real], [y, rf.imag]], [[z, ones]], durations, _basis(len(h)))
    omega = np.concatenate([[0], np.geomspace(20, 3e5, frequencies - 1)])
    spectrum = case.noise.spectrum(omega / (2 * np.pi))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it repeats one about NumPy at each call
        if transfer_matrix:
            return np.trace(ff.error_transfer_matrix(pulse, spectrum, omega)).real / len(h) ** 2
        return 1 - ff.infidelity(pulse, spectrum, omega).sum()


def papers_loop(case: Case, trajectories: int) -> tuple[float, float]:
    """One matrix exponential a step and trajectory, with steps of at most τc/20. Also returns the standard error."""
    (x, y, z), random, v = spin_operators(case.system), np.random.default_rng(0), case.code.isometry
    target, rms, fidelities = dfs.propagator(case.system, case.sequence) @ v, 2 * np.pi * case.noise.rms_hz, []
    steps = list(zip(*_controls(case), strict=True))
    for _ in range(trajectories):
        state, omega = v, rms * random.normal()
        for duration, c in steps:
            h, slices = (
                case.system.hamiltonian + c.real * x + c.imag * y,
                int(np.ceil(20 * duration / case.noise.tau_c)),
            )
            kept = np.exp(-duration / slices / case.noise.tau_c)
            for _ in range(slices):
                state = expm(-1j * (h + omega * z) * duration / slices) @ state
                omega = kept * omega + rms * np.sqrt(1 - kept**2) * random.normal()
        fidelities.append(abs(np.vdot(target, state) / v.shape[1]) ** 2)
    return np.mean(fidelities), np.std(fidelities, ddof=1) / np.sqrt(trajectories)
