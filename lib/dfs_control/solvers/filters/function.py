"""Filter functions: F(f) is the squared Fourier transform of the noise generator that the code's states feel."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.codes import Code, encoding_on
from dfs_control.model.noise import Source, weighted_z
from dfs_control.model.sequences import Sequence
from dfs_control.model.spins import SpinSystem
from dfs_control.solvers.shared.linalg import mix
from dfs_control.solvers.shared.problem import Problem, TooLarge
from dfs_control.solvers.shared.steps import check_fit
from dfs_control.solvers.shared.threads import one_thread
from dfs_control.solvers.shared.toggling import to_legendre, toggling_samples, toggling_seconds

MAX_SPINS = 6
MAX_NUMBERS = 2**26  # complex coefficients: 1 GB
ACCURACY = 1e-6
_BATCH = 2**19  # frequencies times coefficients, in one product


class Filter:
    """The generator as real signals of time, each a Legendre series on each piece of the sequence.

    `series` has shape (orders, pieces, signals), and the pieces have `lengths` and `middles`. The signals are the real
    and imaginary parts of Z(t) V / √m, less the part that is a global phase or acts on the gauge.
    """

    def __init__(
        self,
        system: SpinSystem,
        sequence: Sequence,
        code: Code | None,
        weights: Iterable[float] | None,
        accuracy: float = ACCURACY,
    ) -> None:
        check_fit(system, sequence)
        if system.spins > MAX_SPINS:
            raise TooLarge(f"filter functions are limited to {MAX_SPINS} spins, got {system.spins}")
        encoding = encoding_on(system, code)
        v = encoding.states
        problem = Problem(system, sequence, [Source(weighted_z(weights, system), 1.0)], encoding)
        toggling_seconds(problem)  # refuses what is too long
        lengths, series = [], []
        for durations, (samples,) in toggling_samples(problem, accuracy):
            points = samples.shape[1]
            signals = encoding.off_gauge(samples[durations > 0] @ v).reshape(-1, points, v.size)
            if len(signals):
                series.append(mix(to_legendre(points), signals.swapaxes(0, 1)).view(float))
                lengths.append(durations[durations > 0])
            if len(series) * len(durations) * points * v.size > MAX_NUMBERS:
                raise TooLarge("the sequence is too long for its filter function to fit in 1 GB of memory")
        self.lengths = np.concatenate(lengths or [np.zeros(0)])
        self.series = np.concatenate(series or [np.zeros((1, 0, 1))], axis=1)
        self.middles, self.duration = np.cumsum(self.lengths) - self.lengths / 2, sequence.duration

    def area(self) -> float:
        """∫ F df over f ≥ 0, by Parseval's theorem."""
        mean_squares = 1 / (2 * np.arange(len(self.series)) + 1)  # of the Legendre polynomials
        return float(np.einsum("kpx,kpx,p,k->", self.series, self.series, self.lengths, mean_squares)) / 2

    def variation(self) -> float:
        """A bound on the signals' total variation, jumps included. F(f) never exceeds (variation / 2πf)²."""
        orders = np.arange(len(self.series))
        starts, ends = np.tensordot((-1.0) ** orders, self.series, 1), self.series.sum(axis=0)
        jumps = np.pad(starts, ((0, 1), (0, 0))) - np.pad(ends, ((1, 0), (0, 0)))
        return float(np.linalg.norm(jumps, axis=1).sum() + 2 * orders @ np.linalg.norm(self.series, axis=2).sum(axis=1))

    def __call__(self, frequencies: Array) -> Array:
        """F at any frequencies. The Fourier transform of a Legendre polynomial is a spherical Bessel function."""
        from scipy.special import spherical_jn

        distinct, index = np.unique(self.lengths, return_inverse=True)
        orders, values = np.arange(len(self.series))[:, None], [np.zeros(0)]
        rows = self.series.reshape(-1, self.series.shape[-1])
        for f in np.array_split(np.abs(frequencies).ravel(), 1 + frequencies.size * len(rows) // _BATCH):
            centred = spherical_jn(orders, np.pi * f[:, None, None] * distinct) * distinct * 1j**orders
            delayed = centred[:, :, index] * np.exp(2j * np.pi * np.outer(f, self.middles))[:, None]
            kernel = delayed.reshape(len(f), len(rows))
            transform = np.stack([kernel.real, kernel.imag]) @ rows  # (2, frequencies, signals)
            values.append((transform**2).sum(axis=(0, 2)))
        return np.concatenate(values).reshape(frequencies.shape)


@one_thread()
def filter_function(
    system: SpinSystem,
    sequence: Sequence,
    frequencies_hz: ArrayLike,
    code: Code | None = None,
    *,
    weights: Iterable[float] | None = None,
) -> Array:
    """F(f) in s², such that the second-order noise error is ∫ S(f) F(f) df over f ≥ 0, for a one-sided S.

    The noise couples through Σ w_k σz^k / 2. The error is on the code, or on the whole space without one.

    >>> from dfs_control import Delay
    >>> filter_function(SpinSystem([0]), Sequence([Delay(2.0)]), [0, 0.5]).round(12)
    array([1., 0.])
    """
    return Filter(system, sequence, code, weights)(check.finite_array("frequencies_hz", frequencies_hz))
