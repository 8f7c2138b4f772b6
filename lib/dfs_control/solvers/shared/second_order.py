"""The mathematics that the cumulant, the filter functions and the design cost have in common.

To second order in the noise, the error on a code with isometry V is

    ∫∫ G(t - s) Re <A(t), A(s)> dt ds,      A(t) = U†(t) Z U(t) V / √m, less its harmless part.

`Encoding.felt` makes A. For Ornstein-Uhlenbeck noise G is an exponential, so the inner integral is the recursion
`remembered`.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from dfs_control.model.checks import Array

_BLOCK = 16  # steps of the recursion that are one matrix product
_FORGOTTEN = 45.0  # correlation times; less than rounding is left, and subnormal numbers would be slow


def exponential_convolution(values: Array, decays: Array | float) -> Array:
    """y[0] = 0 and y[i + 1] = exp(-decays[i]) y[i] + values[i], for real values (n, k); shape (n + 1, k).

    One number may stand for equal decays.
    """
    count, width = values.shape
    blocks, uniform = -(-count // _BLOCK), np.ndim(decays) == 0
    padded = np.zeros((blocks, _BLOCK, width), values.dtype)
    padded.reshape(-1, width)[:count] = values
    each = np.full(_BLOCK, decays) if uniform else np.append(decays, np.zeros(blocks * _BLOCK - count))
    elapsed = np.cumsum(np.minimum(each, _FORGOTTEN).reshape(-1, _BLOCK), axis=1)  # since its block began
    if blocks > 1:  # What each block hands on to the next obeys the same recursion, and enters with its first value.
        at_ends = _kept(elapsed[:, -1:] - elapsed, values.dtype)[:, None] @ padded
        handed_on = exponential_convolution(at_ends[:-1, 0], elapsed[0, -1] if uniform else elapsed[:-1, -1])
        padded[:, 0] += _kept(elapsed[:, :1], values.dtype) * handed_on
    y = np.zeros((1 + blocks * _BLOCK, width), values.dtype)
    since = np.where(np.tri(_BLOCK), elapsed[:, :, None] - elapsed[:, None, :], np.inf)  # (blocks, later, earlier)
    np.matmul(_kept(since, values.dtype), padded, out=y[1:].reshape(padded.shape))
    return y[: count + 1]


def _kept(decays: Array, dtype: DTypeLike) -> Array:
    return np.where(decays < _FORGOTTEN, np.exp(-decays), 0).astype(dtype)


def step_integral(energies: Array, vectors: Array, operator: Array, duration: Array | float) -> Array:
    """∫ exp(iHt) O exp(-iHt) dt over the duration, for a stack of real H given by their eigensystems."""
    half_turn = (energies[:, :, None] - energies[:, None, :]) * duration / 2
    transposed = vectors.swapaxes(1, 2)
    in_eigenbasis = transposed @ operator @ vectors * np.exp(1j * half_turn) * np.sinc(half_turn / np.pi) * duration
    return vectors @ in_eigenbasis @ transposed
