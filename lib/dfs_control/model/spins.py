"""A molecule's spins and their internal Hamiltonian."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.nuclei import TWO_CHANNELS, frequency_ratio, nucleus_named
from dfs_control.model.operators import spin_z, sum_of_x

Pair = tuple[int, int]


MOST_SPINS = 64  # in a molecule; only some of them can be simulated together
_SHORTEST_LIFETIME = 1e-30


class Couplings(check.FrozenTable[Pair]):
    """The non-zero couplings, keyed by (k, l) with k < l."""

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
        super().__init__({pair: hz for pair, hz in values.items() if hz})


def _lifetimes(name: str, times: Any, spins: int) -> tuple[float, ...] | None:
    """None if all are infinite."""
    if times is None:
        return None
    given = check.listed(name, times, "a list with one time in seconds for each spin")
    if len(given) != spins:
        raise ValueError(f"{name} has {len(given)} times, but the system has {spins} spins")
    checked = tuple(check.lifetime(f"{name}[{k}]", time) for k, time in enumerate(given))
    if min(checked) < _SHORTEST_LIFETIME:
        raise check.refuse(name, f"times of at least {_SHORTEST_LIFETIME:g} s", given)
    return checked if min(checked) < math.inf else None


def _nuclei(nuclei: Any, driven: Any, decoupled: Any, spins: int) -> dict[str, Any]:
    """The fields of a system that are about its nuclei."""
    silenced = [decoupled] if isinstance(decoupled, str) else check.listed("decoupled", decoupled, "a list of nuclei")
    if nuclei is None:
        if driven is not None or silenced:
            raise ValueError("driven and decoupled need nuclei, with the nucleus of each spin")
        return {"nuclei": None, "driven": None, "decoupled": (), "gamma_ratios": None}
    given = check.listed("nuclei", nuclei, "a list with the nucleus of each spin")
    names = tuple(nucleus_named(f"nuclei[{k}]", text) for k, text in enumerate(given))
    if len(names) != spins:
        raise ValueError(f"nuclei has {len(names)} names, but the system has {spins} spins")
    if isinstance(driven, list | tuple | set):
        raise ValueError(f"driven must be one nucleus, got {driven!r}: {TWO_CHANNELS}")
    driven = names[0] if driven is None else nucleus_named("driven", driven)
    silenced = sorted({nucleus_named("each of decoupled", text) for text in silenced})
    if absent := [name for name in (driven, *silenced) if name not in names]:
        raise ValueError(f"the system has no {absent[0]}; its nuclei are {', '.join(dict.fromkeys(names))}")
    if driven in silenced:
        raise ValueError(f"{driven} is the driven nucleus, so it cannot be decoupled")
    ratios = tuple(frequency_ratio(name, driven) for name in names) if len(set(names)) > 1 else None
    return {"nuclei": names, "driven": driven, "decoupled": tuple(silenced), "gamma_ratios": ratios}


@dataclass(frozen=True, init=False)
class SpinSystem:
    """Spins ½ with H_int = Σ π ν_k σz^k + Σ (π/2) J_kl σ^k·σ^l, or σz^k σz^l if `coupling` is "weak".

    The shifts ν_k are measured from the RF carrier. `t1` and `t2` hold a time in seconds for each spin, or inf. T₂
    excludes the noise that a solver is given, and without `t2` it is 2 T₁. Equality ignores the names.

    With `nuclei`, each has its own carrier, and couplings between unlike spins are weak. Pulses act on the `driven`
    nucleus, by default that of spin 0. The `decoupled` nuclei lose their couplings to all others.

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
    t1: tuple[float, ...] | None = None
    t2: tuple[float, ...] | None = None
    nuclei: tuple[str, ...] | None = field(default=None, compare=False)
    driven: str | None = field(default=None, compare=False)
    decoupled: tuple[str, ...] = ()
    # γ / γ_driven of each spin, unless all are alike
    gamma_ratios: tuple[float, ...] | None = field(default=None, init=False, repr=False)

    def __init__(
        self,
        shifts_hz: Iterable[float],
        couplings_hz: Mapping[Pair, float] | None = None,
        coupling: str = "isotropic",
        *,
        labels: Iterable[str] | None = None,
        name: str = "",
        source: str = "",
        t1: Iterable[float] | None = None,
        t2: Iterable[float] | None = None,
        nuclei: Iterable[str] | None = None,
        driven: str | None = None,
        decoupled: Iterable[str] | str = (),
    ) -> None:
        shifts = check.finite_tuple("shifts_hz", shifts_hz)
        spins = check.integer("the number of spins in shifts_hz", len(shifts), 1, MOST_SPINS)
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
            t1=_lifetimes("t1", t1, spins),
            t2=_lifetimes("t2", t2, spins),
            **_nuclei(nuclei, driven, decoupled, spins),
        )
        for label, longitudinal, transverse in zip(names, self.t1 or (), self.t2 or (), strict=False):
            if 2 * longitudinal < transverse < math.inf:  # an infinite T₂ is one that is not given
                raise ValueError(
                    f"{label} has T2 = {transverse:g} s and T1 = {longitudinal:g} s, but T2 cannot pass 2 T1"
                )

    @property
    def spins(self) -> int:
        """The number of spins."""
        return len(self.shifts_hz)

    @property
    def relaxes(self) -> bool:
        """Whether any spin has a T₁ or a T₂."""
        return bool(self.t1 or self.t2)

    @cached_property
    def driven_spins(self) -> tuple[int, ...]:
        """Those that pulses act on."""
        return tuple(k for k in range(self.spins) if not self.nuclei or self.nuclei[k] == self.driven)

    def are_alike(self, a: int, b: int) -> bool:
        return not self.nuclei or self.nuclei[a] == self.nuclei[b]

    def acting_couplings(self) -> Iterator[tuple[int, int, float, bool]]:
        """Each coupling that is not decoupled, and whether it is isotropic."""
        for (a, b), hz in self.couplings_hz.items():
            if self.are_alike(a, b):
                yield a, b, hz, self.coupling == "isotropic"
            elif self.nuclei and not {self.nuclei[a], self.nuclei[b]} & set(self.decoupled):
                yield a, b, hz, False

    @cached_property
    def rf_operators(self) -> tuple[Array, Array]:
        """X = Σ σx/2, and the diagonal of Z, over the driven spins."""
        z = spin_z(self.spins)[list(self.driven_spins)].sum(axis=0)
        return check.frozen(sum_of_x(self.spins, self.driven_spins)), check.frozen(z)

    @cached_property
    def hamiltonian(self) -> Array:
        """H_int in rad/s: a real, read-only matrix."""
        z = spin_z(self.spins)
        h = np.diag(2 * np.pi * np.array(self.shifts_hz) @ z)
        for k, other, hz, isotropic in self.acting_couplings():
            h += np.diag(2 * np.pi * hz * z[k] * z[other])
            if isotropic:
                antiparallel = np.flatnonzero(z[k] != z[other])
                both = 1 << (self.spins - 1 - k) | 1 << (self.spins - 1 - other)
                h[antiparallel, antiparallel ^ both] += np.pi * hz
        return check.frozen(h)

    def centred(self) -> SpinSystem:
        """With the carrier of each nucleus midway between its extreme shifts.

        >>> SpinSystem([0, 10, 500], nuclei=["C", "C", "H"]).centred().shifts_hz
        (-5.0, 5.0, 0.0)
        """
        alike = ([hz for b, hz in enumerate(self.shifts_hz) if self.are_alike(a, b)] for a in range(self.spins))
        shifts = (hz - (min(others) + max(others)) / 2 for hz, others in zip(self.shifts_hz, alike, strict=True))
        return replace(self, shifts_hz=tuple(shifts))

    def index(self, spin: str | int) -> int:
        """The position of a spin, given by its label (in any letter case) or its position."""
        if not isinstance(spin, str):
            return check.integer("spin", spin, 0, self.spins - 1)
        for k, label in enumerate(self.labels):
            if label.casefold() == spin.strip().casefold():
                return k
        raise ValueError(f"unknown spin label {spin!r}; the labels are {', '.join(self.labels)}")

    def select(self, spins: Iterable[str | int]) -> SpinSystem:
        """The system of only these spins, in this order, with the same carriers.

        The driven nucleus stays, unless none of its spins does.

        >>> SpinSystem([1, 2, 3], {(0, 2): 7}, labels=["A", "B", "C"]).select(["C", "A"]).couplings_hz
        {(0, 1): 7.0}
        """
        kept = [self.index(spin) for spin in check.listed("spins", spins)]
        if len(set(kept)) != len(kept):
            raise check.refuse("spins", "all different", [self.labels[k] for k in kept])
        couplings = {
            (kept.index(a), kept.index(b)): hz for (a, b), hz in self.couplings_hz.items() if a in kept and b in kept
        }
        of_each_spin = {name: getattr(self, name) for name in ("shifts_hz", "labels", "t1", "t2", "nuclei")}
        chosen: dict[str, Any] = {name: values and [values[k] for k in kept] for name, values in of_each_spin.items()}
        left = chosen["nuclei"] or [None]
        driven = self.driven if self.driven in left else left[0]
        decoupled = tuple(name for name in self.decoupled if name in left and name != driven)
        return replace(self, couplings_hz=couplings, driven=driven, decoupled=decoupled, **chosen)

    __setstate__ = check.restore

    def _repr_html_(self) -> str:
        rows = [["Hz", *self.labels]]
        for k, label in enumerate(self.labels):
            couplings = [f"{self.couplings_hz.get((other, k), 0):g}" for other in range(k)]
            rows.append([label, *couplings, f"{self.shifts_hz[k]:.7g}", *[""] * (self.spins - k - 1)])
        for title, times in (("T₁ (s)", self.t1), ("T₂ (s)", self.t2)):
            rows += [[title, *(f"{time:g}" for time in times)]] if times else []
        caption = f"shifts from the carrier on the diagonal, {self.coupling} couplings below it"
        if self.nuclei:
            rows.append(["nucleus", *self.nuclei])
        if self.gamma_ratios:
            caption += f" (weak between unlike spins); pulses act on {self.driven}"
            caption += "".join(f"; {name} is decoupled" for name in self.decoupled)
        return html.table_html(f"{self.name or 'Spin system'}: {caption}", rows)
