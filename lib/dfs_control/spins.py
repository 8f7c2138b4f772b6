"""A molecule's spins and their internal Hamiltonian."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import _checks as check
from . import _display
from ._checks import Array
from .operators import MAX_SPINS, spin_z

Pair = tuple[int, int]


class Couplings(Mapping[Pair, float]):
    """A read-only, hashable table of the non-zero couplings, keyed by (k, l) with k < l."""

    def __init__(self, table: Any, spins: int) -> None:
        if not isinstance(table, Mapping):
            raise check.refuse("couplings_hz", "a mapping such as {(0, 1): 50}", table)
        values: dict[Pair, float] = {}
        for key, value in table.items():
            if not isinstance(key, tuple) or len(key) != 2:
                raise check.refuse("each key of couplings_hz", "a pair of spins such as (0, 1)", key)
            low, high = sorted(check.integer(f"each spin of couplings_hz[{key}]", k, 0, spins - 1) for k in key)
            if low == high:
                raise ValueError(f"couplings_hz[{key}] couples spin {low} to itself")
            hz = check.finite(f"couplings_hz[{key}]", value)
            if values.setdefault((low, high), hz) != hz:
                raise ValueError(f"couplings_hz gives spins {low} and {high} two values: {values[low, high]} and {hz}")
        self._values = {pair: hz for pair, hz in sorted(values.items()) if hz}

    def __getitem__(self, pair: Pair) -> float:
        return self._values[pair]

    def __iter__(self) -> Iterator[Pair]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(tuple(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


@dataclass(frozen=True, init=False)
class SpinSystem:
    """Spins ½ with H_int = Σ π ν_k σz^k + Σ (π/2) J_kl σ^k·σ^l, or σz^k σz^l if `coupling` is "weak".

    The shifts ν_k are measured from the RF carrier. Systems are equal when their Hamiltonians' parameters are.

    >>> pair = SpinSystem(shifts_hz=[300, -300], couplings_hz={(0, 1): 50})
    >>> pair.labels, pair.hamiltonian.shape
    (('S0', 'S1'), (4, 4))
    """

    shifts_hz: tuple[float, ...]
    couplings_hz: Mapping[Pair, float]
    coupling: str
    labels: tuple[str, ...] = field(compare=False)
    name: str = field(compare=False)
    source: str = field(compare=False)

    def __init__(
        self,
        shifts_hz: Iterable[float],
        couplings_hz: Mapping[Pair, float] | None = None,
        coupling: str = "isotropic",
        *,
        labels: Iterable[str] | None = None,
        name: str = "",
        source: str = "",
    ) -> None:
        shifts = check.finite_tuple("shifts_hz", shifts_hz)
        spins = check.integer("the number of spins in shifts_hz", len(shifts), 1, MAX_SPINS)
        names = tuple(f"S{k}" for k in range(spins)) if labels is None else check.listed("labels", labels)
        if len(names) != spins or not all(isinstance(n, str) and n and n == " ".join(n.split()) for n in names):
            raise check.refuse("labels", f"{spins} names without stray white space, one a spin", names)
        if len({n.casefold() for n in names}) != spins:
            raise check.refuse("labels", "all different, whatever their letter case", names)
        check.assign(
            self,
            shifts_hz=shifts,
            couplings_hz=Couplings({} if couplings_hz is None else couplings_hz, spins),
            coupling=check.one_of("coupling", coupling, ("isotropic", "weak")),
            labels=names,
            name=check.instance("name", name, str),
            source=check.instance("source", source, str),
        )

    @property
    def spins(self) -> int:
        """The number of spins."""
        return len(self.shifts_hz)

    @cached_property
    def hamiltonian(self) -> Array:
        """H_int in rad/s: a real, read-only matrix."""
        z = spin_z(self.spins)
        h = np.diag(2 * np.pi * np.array(self.shifts_hz) @ z)
        for (k, other), hz in self.couplings_hz.items():
            h += np.diag(2 * np.pi * hz * z[k] * z[other])
            if self.coupling == "isotropic":
                antiparallel = np.flatnonzero(z[k] != z[other])
                both = 1 << (self.spins - 1 - k) | 1 << (self.spins - 1 - other)
                h[antiparallel, antiparallel ^ both] += np.pi * hz
        return check.frozen(h)

    def index(self, spin: str | int) -> int:
        """The position of a spin, given by its label (in any letter case) or its position."""
        if not isinstance(spin, str):
            return check.integer("spin", spin, 0, self.spins - 1)
        for k, label in enumerate(self.labels):
            if label.casefold() == spin.strip().casefold():
                return k
        raise ValueError(f"unknown spin label {spin!r}; the labels are {', '.join(self.labels)}")

    def select(self, spins: Iterable[str | int]) -> "SpinSystem":
        """The system of only these spins, in this order, with the same carrier.

        >>> SpinSystem([1, 2, 3], {(0, 2): 7}, labels=["A", "B", "C"]).select(["C", "A"]).couplings_hz
        {(0, 1): 7.0}
        """
        kept = [self.index(spin) for spin in check.listed("spins", spins)]
        if len(set(kept)) != len(kept):
            raise check.refuse("spins", "all different", [self.labels[k] for k in kept])
        couplings = {
            (kept.index(a), kept.index(b)): hz for (a, b), hz in self.couplings_hz.items() if a in kept and b in kept
        }
        shifts, labels = [self.shifts_hz[k] for k in kept], [self.labels[k] for k in kept]
        return SpinSystem(shifts, couplings, self.coupling, labels=labels, name=self.name, source=self.source)

    __setstate__ = check.restore

    def _repr_html_(self) -> str:
        rows = [["Hz", *self.labels]]
        for k, label in enumerate(self.labels):
            couplings = [f"{self.couplings_hz.get((other, k), 0):g}" for other in range(k)]
            rows.append([label, *couplings, f"{self.shifts_hz[k]:.7g}", *[""] * (self.spins - k - 1)])
        caption = f"shifts from the carrier on the diagonal, {self.coupling} couplings below it"
        return _display.table_html(f"{self.name or 'Spin system'}: {caption}", rows)
