"""Subspaces that hold logical qubits."""

import numbers
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from . import _checks as check
from ._checks import Array
from .operators import MAX_SPINS, pauli
from .spins import SpinSystem


@dataclass(frozen=True, eq=False, repr=False)
class Code:
    """The span of the orthonormal columns of a d×m `isometry`; column i is the logical state i.

    >>> Code([[0, 0], [1, 0], [0, 1], [0, 0]]) == pair_code(1)
    True
    """

    isometry: Array

    def __post_init__(self) -> None:
        matrix = check.isometry("isometry", self.isometry)
        if len(matrix) not in [2**k for k in range(1, MAX_SPINS + 1)]:
            raise ValueError(f"isometry must have 2**spins rows for 1 to {MAX_SPINS} spins, got {len(matrix)}")
        check.assign(self, isometry=matrix)

    @property
    def spins(self) -> int:
        """The number of physical spins."""
        return len(self.isometry).bit_length() - 1

    @property
    def dimension(self) -> int:
        """m, the number of logical states."""
        return int(self.isometry.shape[1])

    @property
    def projector(self) -> Array:
        """The d×d projector onto the code."""
        return self.isometry @ self.isometry.conj().T

    def logical_pauli(self, word: str) -> Array:
        """The d×d operator that is `pauli(word)` on the code and zero outside it.

        >>> np.allclose(pair_code(1).logical_pauli("z"), (pauli("zi") - pauli("iz")) / 2)
        True
        """
        operator = pauli(word)
        if len(operator) != self.dimension:
            raise check.refuse("word", f"one letter a logical qubit of this {self.dimension}-state code", word)
        return self.isometry @ operator @ self.isometry.conj().T

    __setstate__ = check.restore

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and np.array_equal(self.isometry, other.isometry)

    def __hash__(self) -> int:
        return hash(self.isometry.shape)

    def __repr__(self) -> str:
        return f"<Code: {self.dimension} states on {self.spins} spins>"


def pair_code(pairs: int | Iterable[tuple[str | int, str | int]], system: SpinSystem | None = None) -> Code:
    """Logical 0 = 01 and logical 1 = 10 on each pair of spins.

    `pairs` is a number of neighbouring pairs, or the pairs themselves, by position or by their labels in `system`.

    >>> pair_code(2)
    <Code: 4 states on 4 spins>
    >>> pair_code([("b", "a")], SpinSystem([0, 1], labels=["a", "b"])).isometry[:, 0].real
    array([0., 0., 1., 0.])
    """
    if isinstance(pairs, numbers.Number):
        order = list(range(2 * check.integer("pairs", pairs, 1, MAX_SPINS // 2)))
    else:
        expected = "a number of pairs, or a list such as [('C1', 'C2')]"
        chosen = [check.listed("pairs", pair, expected) for pair in check.listed("pairs", pairs, expected)]
        if not 0 < len(chosen) <= MAX_SPINS // 2 or any(len(pair) != 2 for pair in chosen):
            raise check.refuse("pairs", f"1 to {MAX_SPINS // 2} pairs of two spins each", chosen)
        members = [spin for pair in chosen for spin in pair]
        if system is None and any(isinstance(spin, str) for spin in members):
            raise ValueError("pairs given by label need the system that has those labels: pair_code(pairs, system)")
        order = [check.integer("spin", k) if system is None else system.index(k) for k in members]
    spins = len(order) if system is None else system.spins
    if sorted(order) != list(range(spins)):
        raise ValueError(
            f"pairs must use each of the {spins} spins once, got spins {order}; SpinSystem.select leaves spins out"
        )
    qubits = spins // 2
    isometry = np.zeros((2**spins, 2**qubits))
    for state in range(2**qubits):
        down = [order[2 * q + 1 - (state >> (qubits - 1 - q) & 1)] for q in range(qubits)]
        isometry[sum(1 << (spins - 1 - k) for k in down), state] = 1
    return Code(isometry)


def isometry_on(system: SpinSystem, code: Code | None) -> Array:
    """The isometry of a code that fits the system; the identity if there is no code."""
    if code is None:
        return np.eye(2**system.spins, dtype=complex)
    if check.instance("code", code, Code).spins != system.spins:
        raise ValueError(f"the code is on {code.spins} spins, but the system has {system.spins}")
    return code.isometry
