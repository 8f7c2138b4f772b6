"""How often `fit_noise`'s intervals hold the truth. `python tests/coverage_of_fits.py 300` prints the manual's table.

The decays come from the noise's correlation function integrated over each pair of delays, not from the closed form.
"""

import sys
import warnings

import numpy as np

import dfs_control as dfs

SPIN = dfs.SpinSystem([0])
CASES = {  # the noise, the pulse counts, the longest time, and whether sigma is given
    "resolved": ([dfs.OUNoise(30, 1e-3)], [0, 1, 16], 0.1, True),
    "sigma unknown": ([dfs.OUNoise(30, 1e-3)], [0, 1, 16], 0.1, False),
    "microseconds": ([dfs.OUNoise(5e5, 2e-5)], [0, 1, 8], 2e-5, True),
    "nearly white": ([dfs.OUNoise(150, 5e-5)], [0, 1, 8], 0.08, True),
    "nearly static": ([dfs.OUNoise(30, 1.0)], [1, 2, 4], 0.2, True),
    "two terms": ([dfs.OUNoise(40, 2e-4), dfs.OUNoise(25, 3e-2)], [0, 1, 4, 32, 256], 0.2, True),
}


def variance(term, count, duration):
    edges = np.concatenate([[0], (np.arange(count) + 0.5) / max(count, 1), [1]]) * duration
    signs = (-1.0) ** np.arange(count + 1)
    if term.tau_c == np.inf:
        return (2 * np.pi * term.rms_hz * signs @ np.diff(edges)) ** 2
    jumps, lags = np.diff(signs, prepend=0, append=0), np.abs(np.subtract.outer(edges, edges)) / term.tau_c
    return -((2 * np.pi * term.rms_hz * term.tau_c) ** 2) * jumps @ (np.expm1(-lags) + lags) @ jumps


def decays(noise, counts, longest):
    counts, durations = np.repeat(counts, 14), np.tile(np.geomspace(longest / 60, longest, 14), len(counts))
    variances = [sum(variance(term, n, t) for term in noise) for n, t in zip(counts, durations, strict=True)]
    return counts, durations, np.exp(-np.array(variances) / 2)


def noisy(signals, seed):
    return signals + 0.01 * np.random.default_rng(seed).normal(size=len(signals))


def covered(case, seeds):
    """For each seed, whether each interval holds its true value."""
    noise, pulses, longest, given = CASES[case]
    (counts, durations, signals), hits = decays(noise, pulses, longest), []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore", category=dfs.AccuracyWarning):
            fit = dfs.fit_noise(counts, durations, noisy(signals, seed), 0.01 if given else None, len(noise))
        pairs = zip(noise, fit.intervals, strict=True)
        hits.append(
            [low <= true <= high for t, i in pairs for true, (low, high) in zip((t.rms_hz, t.tau_c), i, strict=True)]
        )
    return np.array(hits)


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        shares = covered(name, range(int(sys.argv[1]))).mean(axis=0)
        print(f"| {name} | {', '.join(f'{share:.0%}' for share in shares)} |", flush=True)
