"""A hunt for networks of protons that break the bound on their flips: `python tests/hunt_networks.py 0 1000`.

The shifts lie on a coarse lattice, so that exchange through one or more other spins is often resonant.
"""

import sys
import warnings
from dataclasses import replace
from itertools import combinations
from unittest import mock

import numpy as np
from scipy.linalg import expm

import dfs_control as dfs
import general
import hunt_played
import reference as ref
from dfs_control.nmr import experiment


def network(random):
    protons, duration = int(random.integers(2, 6)), 10 ** random.uniform(-2, 0)
    spacing_hz = 10 ** random.uniform(1.5, 3.5)
    shifts_hz = spacing_hz * random.integers(0, 4, protons) + random.choice([0, 0, 1, 30]) * random.random(protons)
    chain = random.random() < 0.5
    pairs = [
        (a, b) for a, b in combinations(range(1, protons + 1), 2) if (b == a + 1 if chain else random.random() < 0.6)
    ]
    couplings = {pair: 10 ** random.uniform(-0.5, 1.2) for pair in pairs}
    strongest_hz, fall = 10 ** random.uniform(-1, 2.2), random.choice([0, 0.05, 0.8])
    couplings |= {(0, k): strongest_hz * fall ** (k - 1) for k in range(1, protons + 1)}
    if protons > 2 and random.random() < 0.3:  # the last two protons are equivalent, as in a methyl group
        shifts_hz[-1] = shifts_hz[-2]
        couplings |= {(k, protons): couplings.get((k, protons - 1), 0) for k in range(protons - 1)}
    molecule = dfs.SpinSystem([0, *shifts_hz], couplings, nuclei=["C"] + ["H"] * protons)
    if protons <= 3 and random.random() < 0.4:
        molecule = replace(molecule, t1=[np.inf, *random.choice([np.inf, 30, 0.3 * duration], protons)])
    resonant = max(1, min(200, round(2 * spacing_hz * duration)))
    count = random.choice([0, 1, 4, resonant])
    return molecule, dfs.decoupling.cpmg(int(count), duration) if count else dfs.Sequence([dfs.Delay(duration)])


def truth(molecule, sequence):
    """The carbon's channel, from the evolution of all the spins."""
    d, hamiltonian = 2**molecule.spins, hunt_played.internal(molecule)
    states = np.kron(np.eye(4).reshape(4, 2, 2).swapaxes(1, 2), np.eye(d // 2) / (d // 2))
    maps = {}
    for step in sequence:
        if step not in maps and isinstance(step, dfs.Rotation):
            maps[step] = np.kron(expm(-1j * step.angle * ref.transverse(step.phase, 1)), np.eye(d // 2))
        elif step not in maps and molecule.t1:
            generator = general.dissipator(ref.jumps(molecule), d) - 1j * ref.commutator(hamiltonian)
            maps[step] = expm(generator * step.duration)
        elif step not in maps:
            maps[step] = expm(-1j * hamiltonian * step.duration)
        if len(maps[step]) == d:
            states = maps[step] @ states @ maps[step].conj().T
        else:
            states = (states.swapaxes(1, 2).reshape(4, -1) @ maps[step].T).reshape(4, d, d).swapaxes(1, 2)
    return np.einsum("kasbs->bak", states.reshape(4, 2, d // 2, 2, d // 2)).reshape(4, 4)


def draw(seed):
    """The true error over the stated one, when the protons are left static."""
    molecule, sequence = network(np.random.default_rng([seed, 24]))
    with mock.patch.object(experiment, "with_flipping_spins", lambda part, *_: part), warnings.catch_warnings():
        warnings.simplefilter("ignore", dfs.AccuracyWarning)
        static = dfs.average_channel(molecule, sequence, None, dfs.Code(np.eye(2)))
    return np.abs(static.superoperator - truth(molecule, sequence)).max() / (static.error + 1e-9)


if __name__ == "__main__":
    ratios = {seed: draw(seed) for seed in range(*map(int, sys.argv[1:]))}
    wrong = {seed: f"{ratio:.2g}" for seed, ratio in ratios.items() if ratio > 1}
    print(
        f"{len(ratios)} cases, {len(wrong)} outside the bound {wrong}; true / stated at most {max(ratios.values()):.2g}"
    )
    sys.exit(int(bool(wrong)))
