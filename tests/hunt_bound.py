"""A hunt where two approximations can agree and both be wrong, and a search that climbs towards the worst case.

As in hunt_played.py, a case is built from numbers between 0 and 1. The tolerances are from 1e-8 up to 0.1.

    python tests/hunt_bound.py draw general 0 500     the families are general, broad and static
    python tests/hunt_bound.py climb broad 0 5
"""

import sys
import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import expm

import dfs_control as dfs
import general
import hunt_played
import reference as ref
from hunt_played import between, one_of

REFERENCE_ERROR = 1e-10


def general_case(knobs, tol):
    """Complex matrices with jumps, and up to four terms on operators and controls. The steps may be repeated."""
    terms = one_of(knobs[1], [1, 1, 2, 3, 4])
    phase = between(knobs[2], 0.05, {1: 8, 2: 2.5, 3: 1.2, 4: 0.7}[terms])
    system, steps, noise, _ = general.random_case(np.random.default_rng(int(40 * knobs[0])), terms=terms, phase=phase)
    jumps = [between(knobs[4], 0.1, 3) * jump for jump in system.jumps]
    system = replace(system, drift_hz=between(knobs[3], 0.1, 10) * system.drift_hz, jumps=jumps)
    repeats = one_of(knobs[5], [1, 1, 1, 2, 8])
    shorter = [replace(step, duration=step.duration / repeats) if step.duration else step for step in steps]
    sequence = dfs.Sequence(shorter) * repeats
    noise = [replace(term, tau_c=term.tau_c * between(knobs[6 + k], 0.3, 3)) for k, term in enumerate(noise)]
    depth, truth = 3 + int(phase**2 / 2 + 2 * phase), 0
    while True:  # it starts at a depth that resolves the phase, so agreement does mean convergence
        truth, earlier = general.hierarchy(system, sequence, noise, depth), truth
        if np.abs(truth - earlier).max() < tol / 1000:
            return system, sequence, noise, truth, np.abs(truth - earlier).max()
        depth += 1 + depth // 3


def static_truth(molecule, sequence, noise):
    """The trapezoid rule over every source's value, sampled faster than the phase that it can build up."""
    d, axes = 2**molecule.spins, []
    operators = [2 * np.pi * term.rms_hz * ref.total(ref.SZ, molecule.spins, term.weights) for term in noise]
    for z in operators:
        spacing = 2 * np.pi / (np.ptp(z.diagonal()) * sequence.duration + 7)
        axes.append(spacing * np.arange(-np.ceil(7 / spacing), np.ceil(7 / spacing) + 1))
    values = np.array([x for x in product(*axes) if np.linalg.norm(x) < 7.5])
    shifts = np.tensordot(values, [ref.commutator(z) for z in operators], 1)
    lindblad, total, maps = general.dissipator(ref.jumps(molecule), d), np.eye(d * d), {}
    for step, (hamiltonian, duration, after) in zip(sequence, ref.segments(molecule, sequence), strict=True):
        if step not in maps:
            maps[step] = np.kron(after.conj(), after) @ expm(
                (lindblad - 1j * (ref.commutator(hamiltonian) + shifts)) * duration
            )
        total = maps[step] @ total
    weights = np.exp(-(values**2).sum(axis=1) / 2)
    return np.tensordot(weights / weights.sum(), total, 1)


def soft_pulse(angle, duration, steps):
    amplitudes_hz = np.sin(np.pi * (np.arange(steps) + 0.5) / steps) ** 2
    amplitudes_hz *= angle / (2 * np.pi * duration * amplitudes_hz.mean())
    return dfs.Sequence(dfs.Pulse(duration / steps, hz) for hz in amplitudes_hz)


def broad_case(knobs, tol):
    """A soft pulse on a line that is up to thirty times broader than its band."""
    spin = dfs.SpinSystem([one_of(knobs[0], [0, 0, 1, 10]) * knobs[1]], t2=[between(knobs[2], 0.3, 1000)])
    pulse = soft_pulse(np.pi * one_of(knobs[3], [0.5, 1, 1, 2, 4]), 1, one_of(knobs[4], [1, 6, 20]))
    sequence = pulse + dfs.Sequence([dfs.Rotation(np.pi)] * int(knobs[5] > 0.7)) + pulse * int(knobs[6] > 0.6)
    noise = [dfs.OUNoise(between(knobs[7], 0.3, 30), np.inf)]
    return spin, sequence, noise, static_truth(spin, sequence, noise), 0


def static_case(knobs, tol):
    """Two or three static sources on a pair, often with round numbers, through delays and echoes."""

    def rounded(knob, low, high):
        return between(knob, low, high) if knobs[0] > 0.5 else round(4 * between(knob, low, high)) / 4

    coupling = one_of(knobs[1], ["weak", "isotropic"])
    pair = dfs.SpinSystem([rounded(knobs[2], 0.3, 10), -1], {(0, 1): rounded(knobs[3], 0.2, 2)}, coupling)
    pair = replace(pair, t2=[between(knobs[4], 1, 1000)] * 2)
    weights = one_of(knobs[5], [[(1, 0), (0, 1)], [(1, 0), (1, 1)], [(1, 0), (0, 1), (0.5, 0.5)]])
    strongest_hz = 2 if len(weights) == 2 else 0.6
    noise = [dfs.OUNoise(rounded(knobs[6 + k], 0.13, strongest_hz), np.inf, w) for k, w in enumerate(weights)]
    amplitude_hz = between(knobs[9], 1.1, 50)
    sequence = one_of(knobs[10], [dfs.Sequence([dfs.Delay(1)]), dfs.decoupling.cpmg(2, 1, amplitude_hz=amplitude_hz)])
    return pair, sequence, noise, static_truth(pair, sequence, noise), 0


FAMILIES = {"general": general_case, "broad": broad_case, "static": static_case}


def ratio(family, knobs):
    """The true error over the stated one, less the reference's own doubt. It is 0 if the method warned."""
    tol = 10 ** (-1 - 7 * knobs[-1])
    system, sequence, noise, truth, doubt = FAMILIES[family](knobs, tol)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dfs.AccuracyWarning)
        channel = dfs.average_channel(system, sequence, noise, tol=tol)
    missed = np.abs(channel.superoperator - truth).max() - doubt - REFERENCE_ERROR
    return 0.0 if caught else max(1e-9, missed / min(channel.error, tol))


def draw(family, seed):
    return ratio(family, np.random.default_rng([seed, 24]).random(hunt_played.KNOBS))


if __name__ == "__main__":
    task, family, first, last = sys.argv[1:]
    hunt_played.main(task, range(int(first), int(last)), partial(ratio, family), partial(draw, family))
