"""Slow, plain simulations that share no code with the library, and the cases that several tests use."""

from functools import reduce

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import dfs_control as dfs

SX, SY, SZ = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])

PAIR = dfs.SpinSystem([300, -300], {(0, 1): 50})
WEAK_PAIR = dfs.SpinSystem([300, -300], {(0, 1): 50}, "weak")
ACID = dfs.load_molecule("crotonic-acid")
NOISE = dfs.OUNoise(30, 1e-3)
RF_SCALES = {0.97: 0.3, 1.0: 0.4, 1.03: 0.3}
TWO_SPIN = dfs.carr_purcell(4, 1.25e-3, amplitude_hz=250e3)
FOUR_SPIN = dfs.Sequence(dfs.Pulse(25e-6, 8000 * np.sin(np.pi * (i + 0.5) / 50) ** 2, 0.37 * i) for i in range(200))


def on(spin, operator, spins):
    return reduce(np.kron, [operator if k == spin else np.eye(2) for k in range(spins)])


def total(operator, spins, weights=None):
    return sum(w * on(k, operator, spins) for k, w in enumerate([1] * spins if weights is None else weights)) / 2


def internal(system):
    n, axes = system.spins, [SZ] if system.coupling == "weak" else [SX, SY, SZ]
    couplings = (j * on(a, s, n) @ on(b, s, n) for (a, b), j in system.couplings_hz.items() for s in axes)
    return 2 * np.pi * total(SZ, n, system.shifts_hz) + np.pi / 2 * sum(couplings)


def transverse(phase, spins, weights=None):
    return total(SX * np.cos(phase) + SY * np.sin(phase), spins, weights)


def segments(system, sequence):
    """For each step a constant Hamiltonian, its duration, and a unitary to apply after it."""
    n = system.spins
    for step in sequence.steps:
        if isinstance(step, dfs.Rotation):
            weights = [step.spins is None or k in step.spins for k in range(n)]
            yield internal(system), 0.0, expm(-1j * step.angle * transverse(step.phase, n, weights))
        else:
            step = step if isinstance(step, dfs.Pulse) else dfs.Pulse(step.duration, 0)
            frame = 2 * np.pi * step.offset_hz * total(SZ, n)
            rf = 2 * np.pi * step.amplitude_hz * transverse(step.phase, n)
            yield internal(system) + rf - frame, step.duration, expm(-1j * frame * step.duration)


def commutator(h):
    return np.kron(np.eye(len(h)), h) - np.kron(h.T, np.eye(len(h)))


def jumps(system):
    """The Lindblad operators of T1 and T2."""
    for k in range(system.spins):
        t1 = system.t1[k] if system.t1 else np.inf
        t2 = min(2 * t1, system.t2[k] if system.t2 else np.inf)
        for sigma, rate in ((SX, 1 / (4 * t1)), (SY, 1 / (4 * t1)), (SZ, 1 / (2 * t2) - 1 / (4 * t1))):
            yield np.sqrt(rate) * on(k, sigma, system.spins)


def surroundings(system, sources, depth):
    """The part of the Hermite hierarchy's generator that is from relaxation and noise."""
    size, levels = 4**system.spins, depth ** len(sources)
    ladder = np.diag(np.sqrt(np.arange(1, depth)), 1)
    bath = np.kron(np.eye(levels), sum(np.kron(j.conj(), j) - (j @ j)[0, 0] * np.eye(size) for j in jumps(system)))
    for i, source in enumerate(sources):

        def lift(matrix, i=i):
            return reduce(np.kron, [matrix if k == i else np.eye(depth) for k in range(len(sources))])

        z = 2 * np.pi * source.rms_hz * commutator(total(SZ, system.spins, source.weights))
        bath = bath - np.kron(lift(ladder.T @ ladder), np.eye(size)) / source.tau_c
        bath = bath - 1j * np.kron(lift(ladder + ladder.T), z)
    return bath


def in_the_lab(system, sequence, sources, depth, ring_time):
    """The same as `hierarchy`, by integrating it together with the probe's equation."""
    size, bath, n = 4**system.spins, surroundings(system, sources, depth), system.spins
    free, x, y = (-1j * commutator(h) for h in (internal(system), *(2 * np.pi * total(s, n) for s in (SX, SY))))
    state, felt = np.eye(len(bath), size, dtype=complex), 0j
    for step, (_, _, u) in zip(sequence, segments(system, sequence), strict=True):
        if isinstance(step, dfs.Rotation):
            state = (np.kron(u.conj(), u) @ state.reshape(-1, size, size)).reshape(-1, size)
            continue
        pulse = step if isinstance(step, dfs.Pulse) else dfs.Pulse(step.duration, 0)

        def slope(t, values, p=pulse):
            rho, rf = values[1:].reshape(-1, size, size), 1e4 * values[0]
            drive = p.amplitude_hz * np.exp(1j * (p.phase + 2 * np.pi * p.offset_hz * t))
            change = ((free + rf.real * x + rf.imag * y) @ rho).reshape(-1, size) + bath @ rho.reshape(-1, size)
            return np.append((drive - rf) / ring_time / 1e4, change)

        end = solve_ivp(slope, (0, step.duration), np.append(felt, state), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        felt, state = end[0], end[1:].reshape(-1, size)
    return state[:size]


def hierarchy(system, sequence, sources, depth):
    """The whole-space superoperator from one dense exponential of the Hermite hierarchy for each step."""
    size, levels, bath = 4**system.spins, depth ** len(sources), surroundings(system, sources, depth)
    state = np.eye(levels * size, size)
    for h, duration, u in segments(system, sequence):
        state = expm((bath - 1j * np.kron(np.eye(levels), commutator(h))) * duration) @ state
        state = (np.kron(u.conj(), u) @ state.reshape(levels, size, size)).reshape(-1, size)
    return state[:size]


def static(system, sequence, source, points=801):
    """The whole-space superoperator for noise that never changes, by the trapezoid rule over its value."""
    x = np.linspace(-8, 8, points)
    z = 2 * np.pi * source.rms_hz * total(SZ, system.spins, source.weights)
    u = np.eye(len(z))
    for h, duration, after in segments(system, sequence):
        energies, vectors = np.linalg.eigh(h + x[:, None, None] * z)
        u = after @ (vectors * np.exp(-1j * duration * energies)[:, None]) @ vectors.conj().swapaxes(1, 2) @ u
    weights = np.exp(-(x**2) / 2)
    return np.einsum("x,xab,xcd->acbd", weights / weights.sum(), u.conj(), u).reshape(z.size, z.size)


def random_system(random, spins):
    couplings = {(a, b): random.uniform(-80, 80) for a in range(spins) for b in range(a)}
    return dfs.SpinSystem(random.uniform(-2e3, 2e3, spins), couplings, str(random.choice(["isotropic"] * 3 + ["weak"])))


def random_sequence(random, spins, steps=6):
    def step():
        duration, phase = 10 ** random.uniform(-5.5, -2.7), random.uniform(-np.pi, np.pi)
        kind = random.integers(5)
        if kind == 0:
            return dfs.Rotation(random.uniform(-4, 4), phase, [int(random.integers(spins))])
        offset = random.uniform(-3e3, 3e3) * (kind == 2)
        return dfs.Delay(duration) if kind == 1 else dfs.Pulse(duration, 10 ** random.uniform(2, 4), phase, offset)

    return dfs.Sequence([*(step() for _ in range(steps - 1)), dfs.Delay(3e-4)])


def random_code(random, spins, states):
    return dfs.Code(np.linalg.qr(random.normal(size=(2**spins, states, 2)) @ [1, 1j])[0])


def on_code(superoperator, code):
    return superoperator if code is None else superoperator @ np.kron(code.isometry.conj(), code.isometry)
