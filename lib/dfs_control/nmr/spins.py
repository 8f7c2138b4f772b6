"""A molecule's spins and their internal Hamiltonian."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model import html
from dfs_control.model.checks import Array
from dfs_control.model.operators import spin_mask, spin_operator, spin_z, sum_of_x
from dfs_control.model.system import AnySystem, System
from dfs_control.model.values import FrozenTable, assign, frozen, restore
from dfs_control.nmr.nuclei import TWO_CHANNELS, frequency_ratio, nucleus_named
from dfs_control.nmr.relaxation import dipolar_rates, relaxation_jumps

Pair = tuple[int, int]


MOST_SPINS = 64  # in a molecule; only some of them can be simulated together
_SHORTEST_LIFETIME = 1e-30  # in seconds; it keeps the relaxation rates within the range of a float


class Couplings(FrozenTable[Pair]):
    """The non-zero couplings, keyed by (k, l) with k < l."""


def _position(spin: Any, labels: tuple[str, ...], name: str = "spin") -> int:
    if not isinstance(spin, str):
        return check.integer(name, spin, 0, len(labels) - 1)
    for k, label in enumerate(labels):
        if label.casefold() == spin.strip().casefold():
            return k
    raise ValueError(f"unknown spin label {spin!r}; the labels are {', '.join(labels)}")


def _by_pair(name: str, table: Any, labels: tuple[str, ...], checked: Callable[[str, Any], float]) -> dict[Pair, float]:
    """The non-zero values of a mapping from pairs of spins, keyed by (k, l) with k < l."""
    if not isinstance(table, Mapping | None):
        raise check.refuse(name, "a mapping such as {(0, 1): 50}", table)
    values: dict[Pair, float] = {}
    for key, given in (table or {}).items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise check.refuse(f"each key of {name}", "a pair of spins such as (0, 1)", key)
        low, high = sorted(_position(spin, labels, f"each spin of {name}[{key}]") for spin in key)
        if low == high:
            raise ValueError(f"{name}[{key}] couples spin {low} to itself")
        value = checked(f"{name}[{key}]", given)
        first = values.setdefault((low, high), value)  # the pair may be given in both orders
        if first != value:
            raise ValueError(f"{name} gives spins {low} and {high} two values: {first} and {value}")
    return {pair: value for pair, value in sorted(values.items()) if value}


def _checked_labels(labels: Any, spins: int) -> tuple[str, ...]:
    if labels is None:
        return tuple(f"S{k}" for k in range(spins))
    names = check.listed("labels", labels)
    if len(names) != spins or not all(name and name == " ".join(str(name).split()) for name in names):
        raise check.refuse("labels", f"{spins} names without stray white space, one a spin", names)
    if len({name.casefold() for name in names}) != spins:
        raise check.refuse("labels", "all different, whatever their letter case", names)
    return names


def _checked_lifetimes(name: str, times: Any, labels: tuple[str, ...]) -> tuple[float, ...] | None:
    """One relaxation time for each spin, or None if all are infinite."""
    if times is None:
        return None
    spins = len(labels)
    if isinstance(times, Mapping):
        by_position = {_position(spin, labels): time for spin, time in times.items()}
        times = [by_position.get(k, math.inf) for k in range(spins)]
    given = check.listed(name, times, "a list with one time in seconds for each spin")
    if len(given) != spins:
        raise ValueError(f"{name} has {len(given)} times, but the system has {spins} spins")
    checked = tuple(check.lifetime(f"{name}[{k}]", time) for k, time in enumerate(given))
    if min(checked) < _SHORTEST_LIFETIME:
        raise check.refuse(name, f"times of at least {_SHORTEST_LIFETIME:g} s", given)
    return checked if min(checked) < math.inf else None


def _nuclear_fields(nuclei: Any, driven: Any, decoupled: Any, spins: int) -> dict[str, Any]:
    """The checked fields `nuclei`, `driven`, `decoupled` and `gamma_ratios` of a system."""
    decoupled = [decoupled] if isinstance(decoupled, str) else check.listed("decoupled", decoupled, "a list of nuclei")
    if nuclei is None:
        if driven is not None or decoupled:
            raise ValueError("driven and decoupled need nuclei, with the nucleus of each spin")
        return {"nuclei": None, "driven": None, "decoupled": (), "gamma_ratios": None}
    given = check.listed("nuclei", nuclei, "a list with the nucleus of each spin")
    names = tuple(nucleus_named(f"nuclei[{k}]", text) for k, text in enumerate(given))
    if len(names) != spins:
        raise ValueError(f"nuclei has {len(names)} names, but the system has {spins} spins")
    if isinstance(driven, list | tuple | set):
        raise ValueError(f"driven must be one nucleus, got {driven!r}: {TWO_CHANNELS}")
    driven = names[0] if driven is None else nucleus_named("driven", driven)
    decoupled = sorted({nucleus_named("each of decoupled", text) for text in decoupled})
    for name in (driven, *decoupled):
        if name not in names:
            raise ValueError(f"the system has no {name}; its nuclei are {', '.join(dict.fromkeys(names))}")
    if driven in decoupled:
        raise ValueError(f"{driven} is the driven nucleus, so it cannot be decoupled")
    ratios = tuple(frequency_ratio(name, driven) for name in names) if len(set(names)) > 1 else None
    return {"nuclei": names, "driven": driven, "decoupled": tuple(decoupled), "gamma_ratios": ratios}


@dataclass(frozen=True, init=False)
class SpinSystem(AnySystem):
    """A molecule of spins ½: their shifts, couplings and relaxation times.

    The internal Hamiltonian, in rad/s, is::

        H_int = Σ π ν_k σz^k + Σ (π/2) J_kl σ^k·σ^l

    with ``σz^k σz^l`` in place of ``σ^k·σ^l`` for a weak coupling. A system is immutable; ``dataclasses.replace``
    makes one with a field changed. Equality ignores `labels`, `name` and `source`.

    Parameters
    ----------
    shifts_hz : sequence of float, shape (spins,)
        The shift ν_k of each of 1 to 64 spins from the RF carrier, in Hz. Higher ppm is positive.
    couplings_hz : mapping of (int, int) to float, optional
        The coupling J_kl in Hz of each coupled pair of spins, named by their labels or counted from 0. Give the sign
        that the literature does, such as -92 for ¹H and ¹⁵N; H_int has the opposite one where the γ differ in sign.
    coupling : {"isotropic", "weak"}, default "isotropic"
        The form of the couplings between like spins.
    labels : sequence of str, optional
        A name for each spin; by default S0, S1 and so on. They must differ in more than letter case.
    name : str, optional
        The name of the molecule.
    source : str, optional
        Where the numbers come from.
    t1 : sequence of float, shape (spins,), optional
        T₁ of each spin in seconds, or ``inf``. Like `t2`, it may also be a mapping from labels.
    t2 : sequence of float, shape (spins,), optional
        T₂ of each spin in seconds, or ``inf``. It excludes the noise that a solver is given. Where it is not given it
        is 2 T₁, and it cannot be more.
    nuclei : sequence of str, optional
        The nucleus of each spin: 1H, 3H, 13C, 15N, 19F, 29Si or 31P. Each nucleus has its own carrier, and couplings
        between unlike spins are weak. By default all spins are alike.
    driven : str, optional
        The nucleus that pulses act on; by default that of spin 0.
    decoupled : str or sequence of str, optional
        Undriven nuclei that lose their couplings to all other nuclei.
    singlet_times : mapping of (int, int) to float, optional
        The lifetime in seconds of the singlet of a pair of like spins. The pair's relaxation is then split into a
        dipolar part and one from independent fields. It needs their T₁, and a T₂ that is not given equals that.

    Attributes
    ----------
    gamma_ratios : tuple of float, or None
        ``γ / γ_driven`` of each spin, or None if all spins are alike.

    Examples
    --------
    >>> pair = SpinSystem(shifts_hz=[300, -300], couplings_hz={(0, 1): 50})
    >>> pair.labels, pair.hamiltonian.shape
    (('S0', 'S1'), (4, 4))
    """

    _dissipation = "T1 and T2"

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
    singlet_times: Mapping[Pair, float] = field(default=FrozenTable({}))
    gamma_ratios: tuple[float, ...] | None = field(default=None, init=False, repr=False)

    def __init__(
        self,
        shifts_hz: Iterable[float],
        couplings_hz: Mapping[Any, float] | None = None,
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
        singlet_times: Mapping[Any, float] | None = None,
    ) -> None:
        shifts = check.finite_tuple("shifts_hz", shifts_hz)
        spins = check.integer("the number of spins in shifts_hz", len(shifts), least=1, most=MOST_SPINS)
        names = _checked_labels(labels, spins)
        assign(
            self,
            shifts_hz=shifts,
            couplings_hz=Couplings(_by_pair("couplings_hz", couplings_hz, names, check.finite)),
            coupling=check.one_of("coupling", coupling, ("isotropic", "weak")),
            labels=names,
            name=check.instance("name", name, str),
            source=check.instance("source", source, str),
            t1=_checked_lifetimes("t1", t1, names),
            t2=_checked_lifetimes("t2", t2, names),
            singlet_times=FrozenTable(_by_pair("singlet_times", singlet_times, names, check.lifetime)),
            **_nuclear_fields(nuclei, driven, decoupled, spins),
        )
        self._require_t2_within_twice_t1()
        self._require_possible_singlets()

    def _require_possible_singlets(self) -> None:
        paired = [spin for pair in self.singlet_times for spin in pair]
        if len(set(paired)) < len(paired) or not all(self.are_alike(*pair) for pair in self.singlet_times):
            raise check.refuse("singlet_times", "for separate pairs, each of one nucleus", dict(self.singlet_times))
        dipolar_rates(self)

    def _require_t2_within_twice_t1(self) -> None:
        if self.t1 is None or self.t2 is None:
            return
        for label, t1, t2 in zip(self.labels, self.t1, self.t2, strict=True):
            if 2 * t1 < t2 < math.inf:  # an infinite T₂ is one that is not given
                raise ValueError(f"{label} has T2 = {t2:g} s and T1 = {t1:g} s, but T2 cannot pass 2 T1")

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
        """The positions of the spins that pulses act on."""
        return tuple(k for k in range(self.spins) if not self.nuclei or self.nuclei[k] == self.driven)

    def are_alike(self, a: int, b: int) -> bool:
        """Whether two spins are of the same nucleus.

        Parameters
        ----------
        a, b : int
            The positions of the spins.
        """
        return not self.nuclei or self.nuclei[a] == self.nuclei[b]

    def acting_couplings(self) -> Iterator[tuple[int, int, float, bool]]:
        """The couplings that decoupling does not remove, with the signs that they have in our frame.

        Counting every shift towards higher ppm mirrors the frame of a nucleus with negative γ against the others. So a
        coupling between nuclei whose γ differ in sign acts with its sign reversed.

        Yields
        ------
        tuple of (int, int, float, bool)
            The positions of the two spins, their coupling in Hz, and whether it is isotropic.
        """
        for (a, b), hz in self.couplings_hz.items():
            if self.are_alike(a, b):
                yield a, b, hz, self.coupling == "isotropic"
            elif self.nuclei and not {self.nuclei[a], self.nuclei[b]} & set(self.decoupled):
                yield a, b, hz * math.copysign(1, frequency_ratio(self.nuclei[a], self.nuclei[b])), False

    @cached_property
    def rf_operators(self) -> tuple[Array, Array]:
        """``X = Σ σx/2`` of shape (d, d), and the diagonal of ``Z = Σ σz/2``, both summed over the driven spins."""
        z = spin_z(self.spins)[list(self.driven_spins)].sum(axis=0)
        return frozen(sum_of_x(self.spins, self.driven_spins)), frozen(z)

    @cached_property
    def hamiltonian(self) -> Array:
        """The internal Hamiltonian in rad/s, as a real, read-only matrix of shape (d, d)."""
        z = spin_z(self.spins)
        matrix = np.diag(2 * np.pi * np.array(self.shifts_hz) @ z)
        for a, b, hz, isotropic in self.acting_couplings():
            matrix += np.diag(2 * np.pi * hz * z[a] * z[b])
            if isotropic:  # the flip-flop term exchanges two antiparallel spins
                antiparallel = np.flatnonzero(z[a] != z[b])
                exchanged = antiparallel ^ spin_mask(a, self.spins) ^ spin_mask(b, self.spins)
                matrix[antiparallel, exchanged] += np.pi * hz
        return frozen(matrix)

    def to_system(self) -> System:
        """The molecule as plain matrices, for `Drive` steps on any of its nuclei.

        Returns
        -------
        System
            Its drift is the internal Hamiltonian, and its jumps are the relaxation. Each nucleus has two controls,
            such as ``"1H.x"`` and ``"1H.y"``, which are sums of σ/2 over its spins. If the molecule names no nuclei,
            they are ``"rf.x"`` and ``"rf.y"``.

        Examples
        --------
        >>> SpinSystem([0, 0], {(0, 1): 215}, nuclei=["H", "C"]).to_system()
        <System: dimension 4, controls 1H.x, 1H.y, 13C.x, 13C.y, jumps 0>
        """
        drift_hz = self.hamiltonian / (2 * np.pi)
        controls: dict[str, Array] = {}
        for spin, nucleus in enumerate(self.nuclei or ["rf"] * self.spins):
            for axis in "xy":
                name = f"{nucleus}.{axis}"
                controls[name] = controls.get(name, 0) + spin_operator(axis, spin, self.spins)
        return System(drift_hz, controls, relaxation_jumps(self), self.gamma_ratios or (1.0,) * self.spins)

    def centred(self) -> SpinSystem:
        """Move the carrier of each nucleus midway between its extreme shifts.

        Returns
        -------
        SpinSystem
            The same molecule, with its shifts measured from the new carriers.

        Examples
        --------
        >>> SpinSystem([0, 10, 500], nuclei=["C", "C", "H"]).centred().shifts_hz
        (-5.0, 5.0, 0.0)
        """
        alike_hz = [
            [hz for other, hz in enumerate(self.shifts_hz) if self.are_alike(spin, other)] for spin in range(self.spins)
        ]
        return moved(self, [-(min(each) + max(each)) / 2 for each in alike_hz])

    def index(self, spin: str | int) -> int:
        """The position of a spin.

        Parameters
        ----------
        spin : str or int
            Its label, in any letter case, or its position.

        Returns
        -------
        int
            Its position, counted from 0.

        Raises
        ------
        ValueError
            If the system has no such spin.
        """
        return _position(spin, self.labels)

    def select(self, spins: Iterable[str | int]) -> SpinSystem:
        """The system of only some of the spins, with the same carriers.

        Parameters
        ----------
        spins : sequence of str or int
            The spins to keep, by label or position, in their new order.

        Returns
        -------
        SpinSystem
            The smaller system. The driven nucleus stays the same if any of its spins is kept, and is otherwise that of
            the first spin.

        Examples
        --------
        >>> SpinSystem([1, 2, 3], {(0, 2): 7}, labels=["A", "B", "C"]).select(["C", "A"]).couplings_hz
        {(0, 1): 7.0}
        """
        kept = [self.index(spin) for spin in check.listed("spins", spins)]
        if len(set(kept)) != len(kept):
            raise check.refuse("spins", "all different", [self.labels[k] for k in kept])
        changes: dict[str, Any] = {}
        for name in ("couplings_hz", "singlet_times"):
            within = {pair: value for pair, value in getattr(self, name).items() if set(pair) <= set(kept)}
            changes[name] = {(kept.index(a), kept.index(b)): value for (a, b), value in within.items()}
        for name in ("shifts_hz", "labels", "t1", "t2", "nuclei"):
            values = getattr(self, name)
            if values is not None:
                changes[name] = [values[k] for k in kept]
        if self.nuclei and kept:
            nuclei = changes["nuclei"]
            driven = self.driven if self.driven in nuclei else nuclei[0]
            changes["driven"] = driven
            changes["decoupled"] = tuple(name for name in self.decoupled if name in nuclei and name != driven)
        return replace(self, **changes)

    __setstate__ = restore

    def _repr_html_(self) -> str:
        rows = [["Hz", *self.labels]]
        for k, label in enumerate(self.labels):
            couplings = [f"{self.couplings_hz.get((other, k), 0):g}" for other in range(k)]
            blanks = [""] * (self.spins - k - 1)
            rows.append([label, *couplings, f"{self.shifts_hz[k]:.7g}", *blanks])
        for title, times in (("T₁ (s)", self.t1), ("T₂ (s)", self.t2)):
            if times:
                rows.append([title, *(f"{time:g}" for time in times)])
        caption = f"shifts from the carrier on the diagonal, {self.coupling} couplings below it"
        for (a, b), time in self.singlet_times.items():
            rows.append(["singlet (s)", *(f"{time:g}" if k in (a, b) else "" for k in range(self.spins))])
        if self.nuclei:
            rows.append(["nucleus", *self.nuclei])
        if self.gamma_ratios:
            caption += f" (weak between unlike spins); pulses act on {self.driven}"
            caption += "".join(f"; {name} is decoupled" for name in self.decoupled)
        return html.table_html(f"{self.name or 'Spin system'}: {caption}", rows)


def require_molecule(system: Any) -> SpinSystem:
    """The molecule, for a function that is only for NMR."""
    if isinstance(system, System):
        raise ValueError("this is only for NMR: it needs a molecule of type SpinSystem, but got a System")
    return check.instance("system", system, SpinSystem)


def without_relaxation(system: SpinSystem) -> SpinSystem:
    return replace(system, t1=None, t2=None, singlet_times={})


def moved(system: SpinSystem, changes_hz: Any, spins: Iterable[int] | None = None) -> SpinSystem:
    """The system with these changes added to the shifts of some spins, or by default of all."""
    shifts_hz = np.array(system.shifts_hz)
    shifts_hz[... if spins is None else list(spins)] += changes_hz
    return replace(system, shifts_hz=tuple(shifts_hz))
