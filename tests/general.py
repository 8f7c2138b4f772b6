"""A plain hierarchy for any system, which shares no code with the library, and random systems to try it on."""

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import dfs_control as dfs
from reference import commutator


def dissipator(jumps, d):
    one, total = np.eye(d), np.zeros((d * d, d * d), complex)
    for jump in jumps:
        decay = jump.conj().T @ jump
        total += np.kron(jump.conj(), jump) - (np.kron(one, decay) + np.kron(decay.T, one)) / 2
    return total


class Ladder:
    """All levels with up to `depth` quanta in the terms together."""

    def __init__(self, tau_cs, depth):
        levels = [c for n in range(depth + 1) for c in combinations_with_replacement(range(len(tau_cs)), n)]
        place = {level: i for i, level in enumerate(levels)}
        self.size = len(levels)
        self.decay = sparse.diags([sum(1 / tau_cs[k] for k in level) for level in levels], dtype=float)
        self.positions = []
        for k in range(len(tau_cs)):
            raising = sparse.lil_array((self.size, self.size))
            for level in (level for level in levels if len(level) < depth):
                raising[place[tuple(sorted((*level, k)))], place[level]] = np.sqrt(level.count(k) + 1)
            self.positions.append((raising + raising.T).tocsr())

    def generator(self, hamiltonian, operators, jumps):
        d = len(hamiltonian)
        total = sparse.kron(sparse.eye(self.size), dissipator(jumps, d) - 1j * commutator(hamiltonian))
        total = total - sparse.kron(self.decay, sparse.eye(d * d))
        for position, operator in zip(self.positions, operators, strict=True):
            total = total - 1j * sparse.kron(position, commutator(operator))
        return total.tocsr()


def hierarchy(system, sequence, noise, depth):
    """The superoperator of a `System` on the whole space."""
    d, ladder = len(system.drift_hz), Ladder([term.tau_c for term in noise], depth)
    state = np.eye(ladder.size * d * d, d * d, dtype=complex)
    for step in sequence:
        if isinstance(step, dfs.Unitary):
            state = (np.kron(step.matrix.conj(), step.matrix) @ state.reshape(-1, d * d, d * d)).reshape(state.shape)
            continue
        amplitudes_hz = getattr(step, "amplitudes_hz", {})
        driven = {name: 2 * np.pi * amplitudes_hz.get(name, 0) * each for name, each in system.controls.items()}
        operators = [
            term.rms * driven[term.control] if hasattr(term, "control") else 2 * np.pi * term.rms_hz * term.operator
            for term in noise
        ]
        generator = ladder.generator(2 * np.pi * system.drift_hz + sum(driven.values()), operators, system.jumps)
        state = expm_multiply(generator * step.duration, state)
    return state[: d * d]


def integrated(hamiltonian, operators, tau_cs, jumps, edges, depth):
    """The same for a Hamiltonian and noise operators that are functions of the time and of the step's number."""
    ladder, size = Ladder(tau_cs, depth), hamiltonian(0, 0).size
    decay, lindblad = ladder.decay.diagonal()[:, None, None], dissipator(jumps, len(hamiltonian(0, 0)))
    positions = [position.toarray() for position in ladder.positions]
    state = np.eye(ladder.size * size, size, dtype=complex).ravel()
    for i in range(len(edges) - 1):

        def slope(t, values, i=i):
            rho = values.reshape(-1, size, size)
            change = (lindblad - 1j * commutator(hamiltonian(t, i))) @ rho - decay * rho
            for position, operator in zip(positions, operators(t, i), strict=True):
                change -= 1j * np.tensordot(position, commutator(operator) @ rho, 1)
            return change.ravel()

        state = solve_ivp(slope, edges[i : i + 2], state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    return state.reshape(-1, size)[:size]


def on_code(superoperator, code):
    """The superoperator on the logical operators, with the gauge at its populations."""
    if code is None:
        return superoperator
    populations = code.gauge_populations or [1 / code.gauge] * code.gauge
    columns = [code.isometry[:, j :: code.gauge] for j in range(code.gauge)]
    return superoperator @ sum(p * np.kron(v.conj(), v) for p, v in zip(populations, columns, strict=True))


def random_matrix(random, d):
    return random.normal(size=(d, d, 2)) @ [1, 1j] / np.sqrt(2 * d)


def random_hermitian(random, d):
    """Complex, with an unsymmetric spectrum whose range is 1."""
    matrix = random_matrix(random, d)
    matrix = matrix @ matrix.conj().T
    return matrix / np.ptp(np.linalg.eigvalsh(matrix))


def random_unitary(random, d):
    return np.linalg.qr(random_matrix(random, d))[0]


def random_case(random, *, terms, phase, jumps=True):
    """A system of 2 to 4 levels, 1 s of steps, noise terms that build up about this phase together, and a code."""
    d = int(random.integers(2, 5))
    controls = {name: random_hermitian(random, d) for name in "ab"}
    lindblad = [10 ** random.uniform(-1.5, 0.3) * random_matrix(random, d) for _ in range(jumps * random.integers(3))]
    system = dfs.System(10 ** random.uniform(-1, 0.5) * random_hermitian(random, d), controls, lindblad)
    steps = [dfs.Unitary(random_unitary(random, d))]
    for duration in random.dirichlet([2] * 3):
        on = [name for name in controls if random.random() < 0.6]
        steps.insert(random.integers(len(steps) + 1), dfs.Drive(duration, {name: random.uniform(-3, 3) for name in on}))
    operators, noise = [random_hermitian(random, d), np.diag(random.uniform(0, 1, d))], []
    for _ in range(terms):
        tau_c = np.inf if random.random() < 0.2 else 10 ** random.uniform(-2, 2)
        rms_hz = phase / np.sqrt(terms * min(1, 2 * tau_c)) / (2 * np.pi)
        kind = random.integers(3)
        noise.append(
            dfs.OUNoise(rms_hz, tau_c, operator=operators[kind])
            if kind < 2
            else dfs.ControlNoise("a", rms_hz / 2, tau_c)
        )
    basis = random_unitary(random, d)
    code = dfs.Code(basis, 2, [0.8, 0.2]) if d == 4 else dfs.Code(basis[:, :2])
    return system, dfs.Sequence(steps), noise, code if random.random() < 0.6 else None
