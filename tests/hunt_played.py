"""A hunt among what people really play, and a search that climbs towards the exact method's worst case.

A case is built from a list of numbers between 0 and 1, so that the search can move through the cases.

    python tests/hunt_played.py draw 0 1000      the cases of seeds 0 to 999
    python tests/hunt_played.py climb 0 20       a climb from each of seeds 0 to 19
"""

import sys
import warnings
from dataclasses import replace
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from threadpoolctl import threadpool_limits

import dfs_control as dfs
import reference as ref

KNOBS = 48
MOST_ENTRIES = 20_000  # of the reference's state
CLIMB_STEPS = 60
INTEGRATOR_ERROR = 1e-9


class Case(NamedTuple):
    system: dfs.SpinSystem
    sequence: dfs.Sequence
    noise: list[dfs.OUNoise]
    ring_time: float
    tol: float


def between(knob, low, high):
    return low * (high / low) ** knob


def one_of(knob, choices):
    return choices[min(int(knob * len(choices)), len(choices) - 1)]


def played_sequence(kind, size, duty):
    """Whole turns and trains that last 1 s, with the rate in Hz at which each repeats."""
    count = one_of(size, [1, 2, 3, 4, 8])
    kind = one_of(kind, ["pi", "2 pi", "spin lock", "rotary echo", "cpmg", "xy4", "composite"])
    if kind in ("pi", "2 pi"):
        return dfs.Sequence([dfs.Pulse(1, 0.5 if kind == "pi" else 1)]), 1
    if kind == "spin lock":
        return dfs.Sequence([dfs.Pulse(1, 2 * count)]), 2 * count
    if kind == "rotary echo":
        return dfs.Sequence([dfs.Pulse(0.5 / count, 2 * count, phase) for phase in (0, np.pi)] * count), count
    if kind == "composite":
        return dfs.Sequence([dfs.Pulse(0.25, 1), dfs.Pulse(0.5, 1, np.pi / 2), dfs.Pulse(0.25, 1)]), 1
    count = 4 * -(-count // 4) if kind == "xy4" else count
    return getattr(dfs.decoupling, kind)(count, 1, amplitude_hz=count / 2 / between(duty, 0.05, 0.99)), count / 2


def played_system(knobs, rate_hz):
    """One or two carbons, or a carbon with protons. Half the frequencies are resonant with the sequence."""

    def frequency(knob):
        return one_of(2 * knob, [0, 0, 1, 2, 3]) * rate_hz if knob < 0.5 else between(2 * knob - 1, 0.03, 3) * rate_hz

    shift, other, coupling, flip_flop = map(frequency, knobs[1:5])
    kind = one_of(knobs[0], ["one", "one", "one", "two", "two", "a proton", "two protons"])
    if kind == "one":
        system = dfs.SpinSystem([shift])
    elif kind == "two":
        system = dfs.SpinSystem([shift, -other], {(0, 1): coupling})
    elif kind == "a proton":
        system = dfs.SpinSystem([shift, 0], {(0, 1): coupling}, nuclei=["C", "H"])
    else:
        couplings = {(0, 1): coupling, (1, 2): 0.1 * flip_flop}
        system = dfs.SpinSystem([shift, other / 2, -other / 2], couplings, nuclei=["C", "H", "H"])
    if knobs[5] < 0.6:
        return system
    t1 = between(knobs[6], 0.5, 1e3) * 2.0 ** np.arange(system.spins)
    return replace(system, t1=t1, t2=between(knobs[7], 0.1, 2) * t1)


def case_from(knobs):
    sequence, rate_hz = played_sequence(*knobs[:3])
    system = played_system(knobs[3:11], rate_hz)
    terms = one_of(knobs[11], [1, 1, 1, 2, 3, 3, 4, 6, 8])
    # The reference is affordable for strong noise only with few terms on few spins.
    strongest = {1: 4, 2: 2, 3: 1.5, 4: 1}.get(terms, 0.5) / system.spins
    phase, noise = between(knobs[12], strongest / 30, strongest), []
    weights = [1, 0.3, -0.5][: system.spins] if system.nuclei or knobs[13] < 0.3 else None
    for tau_knob, share_knob in knobs[20 : 20 + 2 * terms].reshape(-1, 2):
        tau_c = between(tau_knob, 5e-3, 100)
        rms = phase * between(share_knob, 0.2, 1) / np.sqrt(terms * min(1, 4 * tau_c))
        noise.append(dfs.OUNoise(rms / (2 * np.pi), tau_c, weights))
    ring_time = between(knobs[15], 2e-3, 0.1) / max(1, rate_hz) if knobs[14] > 0.65 else 0.0
    return Case(system, sequence, noise, ring_time, 10 ** (-2 - 6 * knobs[16]))


def internal(system):
    """With weak couplings between unlike spins."""
    like = {(a, b): hz for (a, b), hz in system.couplings_hz.items() if system.are_alike(a, b)}
    unlike = {pair: hz for pair, hz in system.couplings_hz.items() if pair not in like}
    zero = [0] * system.spins
    return ref.internal(dfs.SpinSystem(system.shifts_hz, like)) + ref.internal(dfs.SpinSystem(zero, unlike, "weak"))


def hierarchy_generator(system, noise, depth):
    """Everything but the RF, on all states with up to `depth` quanta in the terms together."""
    terms, size = len(noise), 4**system.spins
    quanta = [c for n in range(depth + 1) for c in combinations_with_replacement(range(terms), n)]
    place = {state: i for i, state in enumerate(quanta)}
    of_spins = ref.surroundings(system, [], 1) - 1j * ref.commutator(internal(system))
    decay = sparse.diags([sum(1 / noise[k].tau_c for k in state) for state in quanta], dtype=float)
    generator = sparse.kron(sparse.eye(len(quanta)), of_spins) - sparse.kron(decay, sparse.eye(size))
    for k, term in enumerate(noise):
        raising = sparse.lil_array((len(quanta), len(quanta)))
        for state in (state for state in quanta if len(state) < depth):
            raising[place[tuple(sorted((*state, k)))], place[state]] = np.sqrt(state.count(k) + 1)
        z = 2 * np.pi * term.rms_hz * ref.commutator(ref.total(ref.SZ, system.spins, term.weights))
        generator = generator - 1j * sparse.kron(raising + raising.T, z)
    return generator.tocsr()


def integrated(case, depth):
    """The channel on the driven spins, by a general integrator. The other nuclei start mixed and are traced out."""
    system, driven = case.system, len(case.system.driven_spins)
    size, d, others = 4**system.spins, 2**driven, 2 ** (system.spins - driven)
    free = hierarchy_generator(system, case.noise, depth)
    on_driven = [k < driven for k in range(system.spins)]
    x, y = (-2j * np.pi * ref.commutator(ref.total(sigma, system.spins, on_driven)) for sigma in (ref.SX, ref.SY))
    units = np.eye(d * d).reshape(-1, d, d).swapaxes(1, 2)
    state = np.zeros((free.shape[0], d * d), complex)
    state[:size] = np.kron(units, np.eye(others) / others).swapaxes(1, 2).reshape(-1, size).T
    field = 0j
    for step in case.sequence:
        drive = step.amplitude_hz * np.exp(1j * step.phase) if isinstance(step, dfs.Pulse) else 0j

        def field_at(t, drive=drive, first=field):
            return drive + (first - drive) * np.exp(-t / case.ring_time) if case.ring_time else drive

        def slope(t, values, field_at=field_at):
            rf = field_at(t).real * x + field_at(t).imag * y
            return (free @ values.reshape(-1, d * d)).ravel() + (rf @ values.reshape(-1, size, d * d)).ravel()

        if step.duration:
            solution = solve_ivp(
                slope, (0, step.duration), state.ravel(), "DOP853", [step.duration], rtol=1e-12, atol=1e-13
            )
            state, field = solution.y.reshape(state.shape), field_at(step.duration)
    return np.einsum("asbsk->abk", state[:size].reshape(d, others, d, others, -1)).reshape(d * d, -1)


def truth(case):
    """The reference, made deeper until it changes by far less than `tol`, and that last change."""
    entries_a_state = 4 ** (case.system.spins + len(case.system.driven_spins))
    depth, change = 2, np.inf
    channel = integrated(case, depth)
    while change > case.tol / 100:
        depth += 1 + depth // 4
        if comb(depth + len(case.noise), depth) * entries_a_state > MOST_ENTRIES and change < np.inf:
            break
        channel, earlier = integrated(case, depth), channel
        change = np.abs(channel - earlier).max()
    return channel, change + INTEGRATOR_ERROR


def ratio(case):
    """The true error over the stated one, less the reference's own doubt. It is 0 if the method warned."""
    code = dfs.Code(np.eye(2 ** len(case.system.driven_spins)))
    lab = dfs.Spectrometer(ring_time=case.ring_time)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dfs.AccuracyWarning)
        channel = dfs.average_channel(case.system, case.sequence, case.noise, code, tol=case.tol, spectrometer=lab)
    if caught:
        return 0.0
    wanted, doubt = truth(case)
    return max(1e-9, (np.abs(channel.superoperator - wanted).max() - doubt) / min(channel.error, case.tol))


def ratio_at(knobs):
    return ratio(case_from(knobs))


def draw(seed):
    return ratio_at(np.random.default_rng([seed, 16]).random(KNOBS))


def climb(ratio_of, seed, steps=CLIMB_STEPS):
    """From the best of a few draws, keep each small random move that raises the ratio. Returns it, and its knobs."""
    random = np.random.default_rng([seed, 17])
    highest, knobs = max(((ratio_of(k), k) for k in random.random((steps // 6, KNOBS))), key=lambda p: p[0])
    for _ in range(steps):
        moves = random.normal(size=KNOBS) * random.choice([0.01, 0.04, 0.15]) * (random.random(KNOBS) < 0.3)
        moved = np.clip(knobs + moves, 0, 1)
        found = ratio_of(moved)
        if found > highest:
            highest, knobs = found, moved
    return highest, knobs


def main(task, seeds, ratio_of, draw_one):
    threadpool_limits(1)
    ratios = []
    for seed in seeds:
        found, knobs = climb(ratio_of, seed) if task == "climb" else (draw_one(seed), np.zeros(0))
        ratios.append(found)
        if task == "climb" or found > 0.5:
            print(f"seed {seed}: {found:.2g} {knobs.round(6).tolist()}", flush=True)
    wrong, warned = sum(r > 1 for r in ratios), ratios.count(0.0)
    print(f"{len(ratios)} cases, {wrong} silently wrong, {warned} warned; true / stated at most {max(ratios):.2g}")
    sys.exit(int(wrong > 0))


if __name__ == "__main__":
    task, first, last = sys.argv[1:]
    main(task, range(int(first), int(last)), ratio_at, draw)
