"""Subspaces and subsystems that hold logical qubits."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, product

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import Array
from dfs_control.model.encoding import Encoding
from dfs_control.model.operators import MAX_SPINS, pauli, require_simulable, sum_of_x
from dfs_control.model.spins import SpinSystem


@dataclass(frozen=True, eq=False, repr=False)
class Code:
    """The span of the orthonormal columns of a d×m `isometry`; column i is the logical state i.

    With a `gauge` it is a subsystem, and column i·gauge + j is logical state i with gauge state j. The gauge starts
    fully mixed and is traced out, so a gate has m / gauge rows.

    >>> Code([[0, 0], [1, 0], [0, 1], [0, 0]]) == pair_code(1)
    True
    """

    isometry: Array
    gauge: int = 1

    def __post_init__(self) -> None:
        matrix = check.isometry("isometry", self.isometry)
        if len(matrix) not in [2**k for k in range(1, MAX_SPINS + 1)]:
            raise ValueError(f"isometry must have 2**spins rows for 1 to {MAX_SPINS} spins, got {len(matrix)}")
        if matrix.shape[1] % check.integer("gauge", self.gauge, 1):
            raise check.refuse("gauge", f"a divisor of the isometry's {matrix.shape[1]} columns", self.gauge)
        check.assign(self, isometry=matrix, gauge=int(self.gauge))

    @property
    def spins(self) -> int:
        """The number of physical spins."""
        return len(self.isometry).bit_length() - 1

    @property
    def dimension(self) -> int:
        """m, the number of logical states times that of gauge states."""
        return int(self.isometry.shape[1])

    @property
    def projector(self) -> Array:
        """The d×d projector onto the code."""
        return self.isometry @ self.isometry.conj().T

    def logical_pauli(self, word: str) -> Array:
        """The d×d operator that is `pauli(word)` on the logical qubits and zero outside it.

        >>> np.allclose(pair_code(1).logical_pauli("z"), (pauli("zi") - pauli("iz")) / 2)
        True
        """
        operator = pauli(word)
        if len(operator) != (logical := self.dimension // self.gauge):
            raise check.refuse("word", f"one letter a logical qubit of this {logical}-state code", word)
        return self.isometry @ np.kron(operator, np.eye(self.gauge)) @ self.isometry.conj().T

    __setstate__ = check.restore

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.gauge == other.gauge and np.array_equal(self.isometry, other.isometry)

    def __hash__(self) -> int:
        return hash(self.isometry.shape)

    def __repr__(self) -> str:
        gauge = f" times {self.gauge} of a gauge" if self.gauge > 1 else ""
        return f"<Code: {self.dimension // self.gauge} states{gauge} on {self.spins} spins>"


def pair_code(pairs: int | Iterable[tuple[str | int, str | int]], system: SpinSystem | None = None) -> Code:
    """Logical 0 = 01 and logical 1 = 10 on each pair of spins.

    `pairs` is a number of neighbouring pairs, or the pairs themselves, by position or by their labels in `system`.
    The other spins of `system` are the gauge. If it has more than 10, the code is on its driven spins alone.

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
    spins = list(range(len(order) if system is None else check.instance("system", system, SpinSystem).spins))
    if system is not None and system.spins > MAX_SPINS:
        spins = list(system.driven_spins)
    require_simulable(len(spins))
    if len(set(order)) != len(order) or not set(order) <= set(spins):
        raise ValueError(
            f"pairs must use each spin at most once, out of spins {spins}, got {order}; to leave spins over as the "
            "gauge, give the system: pair_code(pairs, system)"
        )
    rest, qubits = [k for k in spins if k not in order], len(order) // 2
    isometry = np.zeros((2 ** len(spins), 2 ** (qubits + len(rest))))
    for column, bits in enumerate(product((0, 1), repeat=qubits + len(rest))):
        down = [order[2 * q + 1 - bits[q]] for q in range(qubits)] + list(compress(rest, bits[qubits:]))
        isometry[sum(1 << (len(spins) - 1 - spins.index(k)) for k in down), column] = 1
    return Code(isometry, gauge=2 ** len(rest))


def noiseless_subsystem() -> Code:
    """One logical qubit on three spins, which no collective rotation about any axis can touch.

    The states have total spin ½, whose direction is the gauge. Logical 0 has the first two spins in their singlet.

    >>> noiseless_subsystem()
    <Code: 2 states times 2 of a gauge on 3 spins>
    """
    kets = np.eye(8)
    spin_up = [(kets[0b010] - kets[0b100]) / 2**0.5, (2 * kets[0b001] - kets[0b010] - kets[0b100]) / 6**0.5]
    lowering = 2 * np.tril(sum_of_x(3, (0, 1, 2)))
    return Code(np.column_stack([state for up in spin_up for state in (up, lowering @ up)]), gauge=2)


def encoding_on(system: SpinSystem, code: Code | None) -> Encoding:
    """That of a code which fits the system; the whole space if there is no code."""
    require_simulable(system.spins)
    if code is None:
        return Encoding(np.eye(2**system.spins, dtype=complex))
    if check.instance("code", code, Code).spins != system.spins:
        raise ValueError(f"the code is on {code.spins} spins, but the system has {system.spins}")
    return Encoding(code.isometry, code.gauge)
