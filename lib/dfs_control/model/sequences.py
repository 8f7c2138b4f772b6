"""Delays, ideal rotations and finite pulses, and sequences of them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

from dfs_control.model import checks as check
from dfs_control.model import html

MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Delay:
    """Free evolution under the internal Hamiltonian."""

    duration: float

    def __post_init__(self) -> None:
        check.assign(self, duration=check.non_negative("duration", self.duration))


@dataclass(frozen=True)
class Rotation:
    """The ideal, instantaneous exp(-i angle (X cos phase + Y sin phase)) on `spins`, or on all driven ones."""

    angle: float
    phase: float = 0.0
    spins: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        spins = self.spins
        if spins is not None:
            given = check.listed("spins", spins, "None or a list of spins")
            spins = tuple(sorted(check.integer("each of spins", k) for k in given))
            if not spins or len(set(spins)) != len(spins):
                raise check.refuse("spins", "None or one or more different spins", given)
        angle, phase = check.finite("angle", self.angle), check.finite("phase", self.phase)
        check.assign(self, angle=angle, phase=phase, spins=spins)

    @property
    def duration(self) -> float:
        return 0.0

    def hard(self, amplitude_hz: float) -> Pulse:
        """The rectangular pulse that would make this collective rotation if there were no internal Hamiltonian."""
        if self.spins is not None:
            raise ValueError(f"a hard pulse turns all spins of one nucleus, so it cannot make {self}; use design_smp")
        duration = abs(self.angle) / (2 * math.pi * check.positive("amplitude_hz", amplitude_hz))
        return Pulse(duration, amplitude_hz, self.phase + (math.pi if self.angle < 0 else 0))


@dataclass(frozen=True)
class Pulse:
    """H_rf = 2π amplitude_hz (X cos φ + Y sin φ) on the driven spins; φ = phase + 2π offset_hz t from its start."""

    duration: float
    amplitude_hz: float
    phase: float = 0.0
    offset_hz: float = 0.0

    def __post_init__(self) -> None:
        check.assign(
            self,
            duration=check.non_negative("duration", self.duration),
            amplitude_hz=check.non_negative("amplitude_hz", self.amplitude_hz),
            phase=check.finite("phase", self.phase),
            offset_hz=check.finite("offset_hz", self.offset_hz),
        )


Step = Delay | Rotation | Pulse


@dataclass(frozen=True, init=False, repr=False)
class Sequence:
    """Steps in time order. Sequences among the steps are spliced in; `+` joins and `*` repeats.

    >>> echo = Sequence([Delay(1e-3), Rotation(math.pi)])
    >>> echo * 4 + Sequence([Pulse(2e-6, 250e3)])
    <Sequence of 4.002 ms: 4 delays, 4 rotations, 1 pulse up to 250 kHz>
    """

    steps: tuple[Step, ...]

    def __init__(self, steps: Iterable[Step | Sequence] = ()) -> None:
        flat: list[Step] = []
        for i, step in enumerate(check.listed("steps", steps, "a list of steps")):
            if isinstance(step, Delay | Rotation | Pulse):
                flat.append(step)
            elif isinstance(step, Sequence):
                flat.extend(step.steps)
            else:
                raise check.refuse(f"steps[{i}]", "a Delay, Rotation, Pulse or Sequence", step)
            if len(flat) > MAX_STEPS:
                raise ValueError(f"a sequence may have at most {MAX_STEPS:,} steps")
        check.assign(self, steps=tuple(flat))

    @cached_property
    def duration(self) -> float:
        """The total time in seconds."""
        return math.fsum(step.duration for step in self.steps)

    @cached_property
    def peak_hz(self) -> float:
        """The largest amplitude of any finite pulse."""
        return max((s.amplitude_hz for s in self.steps if isinstance(s, Pulse) and s.duration), default=0.0)

    @cached_property
    def energy(self) -> float:
        """∫ a² dt over the finite pulses, in Hz²·s. It is what heats the probe and the sample."""
        return math.fsum(s.amplitude_hz**2 * s.duration for s in self.steps if isinstance(s, Pulse))

    def with_pulses(self, realise: Callable[[Rotation], Step | Sequence]) -> Sequence:
        """This sequence with `realise(rotation)` in place of each ideal rotation. Delays keep their length."""
        made = {step: realise(step) for step in dict.fromkeys(self.steps) if isinstance(step, Rotation)}
        return Sequence(made[step] if isinstance(step, Rotation) else step for step in self.steps)

    def scaled(self, factor: float) -> Sequence:
        """This sequence with every finite pulse's amplitude multiplied by `factor`. Ideal rotations stay ideal."""
        if check.non_negative("factor", factor) == 1:
            return self
        return Sequence(
            Pulse(s.duration, s.amplitude_hz * factor, s.phase, s.offset_hz) if isinstance(s, Pulse) else s
            for s in self.steps
        )

    def phase_shifted(self, angle: float) -> Sequence:
        """This sequence with `angle` added to the phase of every pulse and rotation."""
        angle = check.finite("angle", angle)
        return Sequence(s if isinstance(s, Delay) else replace(s, phase=s.phase + angle) for s in self.steps)

    def __add__(self, other: Sequence) -> Sequence:
        return Sequence([self, other])

    def __mul__(self, count: int) -> Sequence:
        if len(self) * check.integer("the number of repeats", count) > MAX_STEPS:
            raise ValueError(f"a sequence may have at most {MAX_STEPS:,} steps, got {len(self) * count:,}")
        return Sequence(self.steps * count)

    __rmul__ = __mul__

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Step]:
        return iter(self.steps)

    def _summary(self) -> str:
        counts = Counter(type(step).__name__.lower() for step in self.steps)
        kinds = [kind for kind in ("delay", "rotation", "pulse") if counts[kind]]
        parts = ", ".join(f"{counts[kind]} {kind}{'s' * (counts[kind] > 1)}" for kind in kinds)
        peak = f" up to {html.quantity(self.peak_hz, 'Hz')}" if self.peak_hz else ""
        return f"Sequence of {html.quantity(self.duration, 's')}: {parts or 'no steps'}{peak}"

    def __repr__(self) -> str:
        return f"<{self._summary()}>"

    def _repr_html_(self) -> str:
        edges = accumulate((step.duration / (self.duration or 1) for step in self.steps), initial=0.0)
        bars, lines = [], []
        for step, (start, end) in zip(self.steps, pairwise(edges), strict=True):
            if isinstance(step, Rotation) and step.angle:
                lines.append((end, min(1, abs(step.angle) / math.pi)))
            elif isinstance(step, Pulse) and step.duration and step.amplitude_hz:
                bars.append((start, end, step.amplitude_hz / self.peak_hz))
        return html.diagram_html(self._summary(), bars, lines)
