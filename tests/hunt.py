"""Seeded cases over every decade of strength, τc, duration and `tol`, each with an answer that shares no code with
the solvers. test_hunt.py runs a few. `python tests/hunt.py exact flips 0 3000` runs seeds 0 to 2999 of one family.
"""

import sys
import time
import warnings
from contextlib import nullcontext
from decimal import Decimal, localcontext
from itertools import groupby
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.linalg import expm

import dfs_control as dfs
import reference as ref
from dfs_control.solvers.cumulant import error as cumulant_error
from dfs_control.solvers.exact import method as exact


class Case(NamedTuple):
    system: dfs.SpinSystem
    sequence: dfs.Sequence
    noise: dfs.OUNoise | list[dfs.OUNoise]
    code: dfs.Code | None
    tol: float
    truth: np.ndarray  # the superoperator on the whole space


def phase_variance(lengths, signs, tau_c):
    """<(∫ s x dt)²> for a unit process, from the double integral over each pair of delays, in 200 digits."""
    with localcontext(prec=200):
        tau, total, memory = Decimal(min(tau_c, 1e45)), Decimal(0), Decimal(0)
        decays = {length: (-Decimal(length) / tau).exp() for length in set(lengths)}
        for length, sign in zip(lengths, map(Decimal, signs), strict=True):
            kept = decays[length]
            total += 2 * sign * tau * (sign * (Decimal(length) - tau * (1 - kept)) + memory * (1 - kept))
            memory = memory * kept + sign * tau * (1 - kept)
        return float(total)


def coherence_variances(spins, sequence, noise):
    """Each coherence follows its own path through the π pulses, and loses exp(-variance / 2)."""
    d = 2**spins
    levels = 2 * np.pi * noise.rms_hz * ref.total(ref.SZ, spins, noise.weights).diagonal()
    states, lengths, felt = np.arange(d), [], []
    for step in sequence:
        if isinstance(step, dfs.Rotation):
            states = states ^ sum(1 << (spins - 1 - k) for k in step.spins or range(spins))
        else:
            lengths.append(step.duration)
            felt.append(levels[states])
    felt, variances = np.array(felt), np.zeros((d, d))
    for a, b in zip(*np.triu_indices(d, 1), strict=True):
        variances[a, b] = variances[b, a] = phase_variance(lengths, (felt[:, a] - felt[:, b]).tolist(), noise.tau_c)
    return variances


def frozen_unitaries(system, sequence, shifts):
    """The propagator with each of a stack of constant terms added to the Hamiltonian."""
    made, u = {}, np.eye(shifts.shape[-1])
    for cycle, run in groupby(sequence.steps[i : i + 16] for i in range(0, len(sequence), 16)):
        once = np.eye(shifts.shape[-1])
        for step in cycle:
            if step not in made:
                ((h, duration, after),) = ref.segments(system, dfs.Sequence([step]))
                energies, v = np.linalg.eigh(h + shifts)
                made[step] = after @ (v * np.exp(-1j * duration * energies)[:, None]) @ v.conj().swapaxes(1, 2)
            once = made[step] @ once
        u = np.linalg.matrix_power(once, len(list(run))) @ u
    return u


def static_truth(system, sequence, noise):
    """The trapezoid rule, which is exact once it samples faster than the largest phase that can build up."""
    z = 2 * np.pi * noise.rms_hz * ref.total(ref.SZ, system.spins, noise.weights)
    x = np.linspace(-8, 8, 41 + int(3 * np.ptp(z.diagonal()) * sequence.duration))
    u, weights = frozen_unitaries(system, sequence, x[:, None, None] * z), np.exp(-(x**2) / 2)
    return np.einsum("x,xab,xcd->acbd", weights / weights.sum(), u.conj(), u).reshape(z.size, z.size)


def train(random, duration, amplitude=None, most=3.0):
    """A standard train of up to 10^most pulses; `amplitude` is in units of the least that fits."""
    count = int(10 ** random.uniform(0, most))
    kind = random.choice(["cpmg", "cpmg", "xy4", "xy8", "uhrig"])
    count = {"xy4": 4 * -(-count // 4), "xy8": 8 * -(-count // 8), "uhrig": min(count, 20)}.get(kind, count)
    least = (count + 1) ** 2 / 8 if kind == "uhrig" else count / 2
    amplitude_hz = amplitude and amplitude * max(least, 1) / duration
    return getattr(dfs.decoupling, kind)(count, duration, amplitude_hz=amplitude_hz)


def scaled_system(random, spins, duration, coupling):
    scale = 10 ** random.uniform(-1, 2) / duration
    couplings = {(a, b): scale * random.uniform(-0.2, 0.2) for a in range(spins) for b in range(a)}
    return dfs.SpinSystem(scale * random.uniform(-1, 1, spins), couplings, coupling)


def noise_of(phase, duration, tau_c, weights):
    """The noise under which a free spin gains about this phase."""
    return dfs.OUNoise(phase / np.sqrt(duration * min(duration, tau_c)) / (2 * np.pi), tau_c, weights)


def finish(random, system, sequence, noise, truth):
    code = ref.random_code(random, system.spins, 2) if random.random() < 0.3 else None
    return Case(system, sequence, noise, code, 10.0 ** -random.integers(2, 10), truth)


def flips(random, strongest=6.0):
    """Delays and ideal π pulses. In half of the cases τc is such that the drift just spoils an echo."""
    spins, duration, phase = random.integers(1, 3), 10 ** random.uniform(-7, 2), 10 ** random.uniform(-3, strongest)
    weights = random.uniform(-1, 1, spins) if random.random() < 0.4 else None
    if irregular := random.random() < 0.4:
        lengths = 10 ** random.uniform(-2, 0, random.integers(1, 5))
        half = [s for t in lengths for s in (dfs.Delay(t * duration / 2 / lengths.sum()), flip(random, spins))]
        sequence = dfs.Sequence([*half[:-1], dfs.Rotation(np.pi), *half[-2::-1]] if random.random() < 0.6 else half)
    else:
        sequence = train(random, duration)
    ratio = 10 ** random.uniform(-7, 12) if random.random() < 0.5 else phase**2 * 10 ** random.uniform(-4, 6)
    noise = noise_of(phase, duration, np.inf if ratio > 1e11 else ratio * duration, weights)
    system = scaled_system(random, spins, duration, "weak" if irregular or weights is not None else "isotropic")
    noises = [noise]
    if phase < 10 and random.random() < 0.25:
        noises.append(noise_of(10 ** random.uniform(-2, 0.7), duration, duration * 10 ** random.uniform(-3, 6), None))
    u = frozen_unitaries(system, sequence, np.zeros((1, 2**spins, 2**spins)))[0]
    variances = sum(coherence_variances(spins, sequence, source) for source in noises)
    return finish(random, system, sequence, noises, np.kron(u.conj(), u) * np.exp(-variances.ravel() / 2))


def flip(random, spins):
    return dfs.Rotation(np.pi, random.uniform(0, 6), [random.integers(spins)] if random.random() < 0.5 else None)


def weaker_flips(random):
    return flips(random, strongest=2.0)


def pulses(random, spins, duration, most):
    """A train of finite pulses, a rotary echo, or a few random steps repeated."""
    kind = random.integers(3)
    if kind == 0:
        return train(random, duration, 10 ** random.uniform(0.1, 4), most)
    if kind == 1:
        amplitude_hz = 10 ** random.uniform(-1, 2.5) / duration
        return dfs.Sequence(dfs.Pulse(duration / 2, amplitude_hz, phase) for phase in (0, np.pi))
    repeats = int(10 ** random.uniform(0, most - 1)) if random.random() < 0.4 else 1
    cycle = ref.random_sequence(random, spins, 4)
    stretch = duration / repeats / cycle.duration

    def stretched(s):
        if isinstance(s, dfs.Pulse):
            return dfs.Pulse(s.duration * stretch, s.amplitude_hz / stretch, s.phase, s.offset_hz / stretch)
        return dfs.Delay(s.duration * stretch) if isinstance(s, dfs.Delay) else s

    return dfs.Sequence(map(stretched, cycle)) * repeats


def static(random, strongest=2.0):
    """Any sequence under noise that never changes. Long trains take stronger noise, which they refocus."""
    spins, duration = random.choice([1, 1, 2, 2, 3]), 10 ** random.uniform(-7, 2)
    sequence = pulses(random, spins, duration, 4.0)
    phase = 10 ** random.uniform(-3, strongest + (spins == 1 and len(sequence) > 1000))
    weights = random.uniform(-1, 1, spins) if random.random() < 0.4 else None
    noise = noise_of(phase, duration, np.inf if random.random() < 0.5 else 1e30, weights)
    system = scaled_system(random, spins, duration, "isotropic")
    return finish(random, system, sequence, noise, static_truth(system, sequence, noise))


def weaker_static(random):
    return static(random, strongest=1.3)


def drifting(random, strongest=1.2):
    """Finite pulses under noise of any τc, against a dense hierarchy that is deep enough for all the phase."""
    spins, duration = 1 + (random.random() < 0.3), 10 ** random.uniform(-7, 2)
    phase = 10 ** random.uniform(-2, strongest if spins == 1 else min(strongest, 0.3))
    sequence, system = pulses(random, spins, duration, 2.0), scaled_system(random, spins, duration, "isotropic")
    weights = random.uniform(-1, 1, spins) if random.random() < 0.4 else None
    noise = noise_of(phase, duration, duration * 10 ** random.uniform(-4, 6), weights)
    reach = spins * phase * min(1, np.sqrt(noise.tau_c / duration))
    depth, size = int(14 + 4 * reach + 0.4 * reach**2), 4**spins
    ladder = np.diag(np.sqrt(np.arange(1, depth)), 1)
    z = 2 * np.pi * noise.rms_hz * ref.commutator(ref.total(ref.SZ, spins, weights))
    bath = -np.kron(ladder.T @ ladder, np.eye(size)) / noise.tau_c - 1j * np.kron(ladder + ladder.T, z)
    made, state = {}, np.eye(depth * size, size)
    for step in sequence:
        if step not in made:
            ((h, length, u),) = ref.segments(system, dfs.Sequence([step]))
            within = expm((bath - 1j * np.kron(np.eye(depth), ref.commutator(h))) * length)
            made[step] = np.kron(np.eye(depth), np.kron(u.conj(), u)) @ within
        state = made[step] @ state
    return finish(random, system, sequence, noise, state[:size])


def weaker_drifting(random):
    return drifting(random, strongest=-0.3)


FAMILIES = {f.__name__: f for f in (flips, weaker_flips, static, weaker_static, drifting, weaker_drifting)}
REFERENCE_ERROR = 3e-11


def hierarchy_only():
    """A context in which the exact method takes no direct route, so that closed forms can test the hierarchy."""
    return mock.patch.object(exact, "_without_hierarchy", return_value=None)


def no_time_to_measure():
    """A context in which the cumulant method must fall back on its bound."""
    return mock.patch.object(cumulant_error, "exact_images", side_effect=cumulant_error.TooLarge)


class Verdict(NamedTuple):
    missed: float  # the true error, in the sense of the method's `error`
    stated: float
    warned: bool

    @property
    def silently_wrong(self):
        return not self.warned and self.missed > self.stated + REFERENCE_ERROR


def judge(method, family, seed):
    """`method` may also be "hierarchy", the exact method without its direct routes, or "bound", the cumulant method
    with no time to measure its error."""
    random = np.random.default_rng([seed, len(family)])
    system, sequence, noise, code, tol, truth = FAMILIES[family](random)
    hindered = {"hierarchy": ("exact", hierarchy_only()), "bound": ("cumulant", no_time_to_measure())}
    method, hindrance = hindered.get(method, (method, nullcontext()))
    with warnings.catch_warnings(record=True) as caught, hindrance:
        warnings.simplefilter("always", dfs.AccuracyWarning)
        warnings.filterwarnings("ignore", ".* more than tol=")  # an approximation's error must hold all the same
        warnings.simplefilter("error", RuntimeWarning)
        channel = dfs.average_channel(system, sequence, noise, code, method, tol)
    difference = channel.superoperator - ref.on_code(truth, code)
    if method == "exact":
        return Verdict(np.abs(difference).max(), min(tol, channel.error), bool(caught))
    isometry = np.eye(2**system.spins) if code is None else code.isometry
    m = isometry.shape[1]
    targets = [dfs.propagator(system, sequence) @ isometry]
    if method == "cumulant":  # its error holds for any gate; Monte Carlo's is a standard error for this one
        targets += [isometry @ ref.random_code(random, m.bit_length() - 1, m).isometry for _ in range(8)]
    missed = max(abs(np.vdot(np.kron(t.conj(), t), difference).real) / m**2 for t in targets)
    if method == "cumulant":  # and it must hold even with a warning
        return Verdict(missed, channel.error, bool(caught) and missed <= channel.error + REFERENCE_ERROR)
    return Verdict(missed, 5 * channel.error, bool(caught))


if __name__ == "__main__":
    method, family, first, last = sys.argv[1:]
    verdicts = []
    for seed in range(int(first), int(last)):
        began = time.monotonic()
        try:
            verdicts.append(verdict := judge(method, family, seed))
        except ValueError as error:
            print(f"seed {seed}: refused: {error}", flush=True)
            continue
        if verdict.silently_wrong or time.monotonic() - began > 10:
            print(f"seed {seed}: {verdict}, {time.monotonic() - began:.0f} s", flush=True)
    wrong, warned = (sum(getattr(v, name) for v in verdicts) for name in ("silently_wrong", "warned"))
    ratios = [v.stated / v.missed for v in verdicts if v.missed > 30 * REFERENCE_ERROR and not v.warned] or [np.nan]
    print(f"{method} {family}: {len(verdicts)} cases, {wrong} silently wrong, {warned} warned;", end=" ")
    print("stated / true error: least {:.2g}, median {:.2g}".format(*np.percentile(ratios, [0, 50])))
    sys.exit(int(wrong > 0))
