"""The one model of running time, in seconds on one core of the machine in docs/performance.md.

It is fixed and never a timing, so that each choice that is made with it, and so each result, is reproducible. It need
only be right to a factor of two or three. Each method counts its own operations, and prices them here.
"""

from __future__ import annotations

from typing import Any

MULTIPLY = 5e-11  # one real multiply and add inside a matrix product
SPARSE_MULTIPLY = 3e-10  # the same for a sparse matrix
READ_WRITE = 1.5e-9  # reading and writing one real number
BLAS_CALL = 1e-6  # starting one small product in a stack
NUMPY_CALLS = 1e-5  # the handful of NumPy calls that make a slice, or a term of a series

_DIAGONALISING = 1.5e-7  # for each entry of a Hermitian matrix, beside the products


def product_seconds(rows: Any) -> Any:
    """One product of two real matrices with this many rows."""
    return MULTIPLY * rows**3 + 4 * READ_WRITE * rows**2


def evolving_seconds(d: int, states: int) -> float:
    """Applying a d×d unitary to so many states."""
    return d * states * (4 * MULTIPLY * d + READ_WRITE)


def unitary_seconds(d: int) -> float:
    """Making a step's unitary from its Hamiltonian, and multiplying it onto those before."""
    return 2 * BLAS_CALL + _DIAGONALISING * d**2 + 2 * evolving_seconds(d, d)
