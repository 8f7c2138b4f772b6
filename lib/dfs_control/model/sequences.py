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

MAX_STEPS = 10_000_000  # in a sequence; a mistaken count is refused before it fills the memory


@dataclass(frozen=True)
class Delay:
    """Free evolution under the internal Hamiltonian.

    Parameters
    ----------
    duration : float
        The length in seconds, zero or positive.

    Examples
    --------
    >>> Delay(1e-3)
    Delay(duration=0.001)
    """

    duration: float

    def __post_init__(self) -> None:
        check.assign(self, duration=check.non_negative("duration", self.duration))


@dataclass(frozen=True)
class Rotation:
    """An ideal, instantaneous rotation, ``exp(-i angle (X cos phase + Y sin phase))``.

    X and Y are the sums of σx/2 and σy/2 over the spins that it turns.

    Parameters
    ----------
    angle : float
        The flip angle, in radians.
    phase : float, default 0
        The direction of the axis in radians: 0 is x, and π/2 is y.
    spins : sequence of int, optional
        The positions of the spins to turn, counted from 0. By default, all the driven spins.

    Examples
    --------
    >>> Rotation(math.pi, spins=[1, 0]).spins
    (0, 1)
    >>> Rotation(math.pi).hard(25e3)
    Pulse(duration=2e-05, amplitude_hz=25000.0, phase=0.0, offset_hz=0.0)
    """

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
        angle = check.finite("angle", self.angle)
        phase = check.finite("phase", self.phase)
        check.assign(self, angle=angle, phase=phase, spins=spins)

    @property
    def duration(self) -> float:
        """Zero, since an ideal rotation takes no time."""
        return 0.0

    def hard(self, amplitude_hz: float) -> Pulse:
        """The rectangular pulse that would make this collective rotation if there were no internal Hamiltonian.

        Parameters
        ----------
        amplitude_hz : float
            The RF amplitude, in Hz.

        Returns
        -------
        Pulse
            A pulse of length ``|angle| / (2π amplitude_hz)``. A negative angle adds π to its phase.

        Raises
        ------
        ValueError
            If the rotation is on chosen spins, which a hard pulse cannot single out.
        """
        if self.spins is not None:
            raise ValueError(f"a hard pulse turns all spins of one nucleus, so it cannot make {self}; use design_smp")
        duration = abs(self.angle) / (2 * math.pi * check.positive("amplitude_hz", amplitude_hz))
        return Pulse(duration, amplitude_hz, self.phase + (math.pi if self.angle < 0 else 0))


@dataclass(frozen=True)
class Pulse:
    """A finite RF pulse of constant amplitude on all the driven spins.

    With X and Y the sums of σx/2 and σy/2 over those spins, and t counted from the pulse's start::

        H_rf = 2π amplitude_hz (X cos φ + Y sin φ),    φ = phase + 2π offset_hz t

    Parameters
    ----------
    duration : float
        The length in seconds, zero or positive.
    amplitude_hz : float
        The nutation frequency in Hz, zero or positive.
    phase : float, default 0
        The phase at the start, in radians: 0 is x, and π/2 is y.
    offset_hz : float, default 0
        The frequency of the RF from the carrier, in Hz. The pulse is resonant with a spin of this shift.

    Examples
    --------
    A π/2 pulse about x:

    >>> Pulse(10e-6, 25e3)
    Pulse(duration=1e-05, amplitude_hz=25000.0, phase=0.0, offset_hz=0.0)
    """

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
    """Delays, ideal rotations and finite pulses in time order.

    ``a + b`` plays a and then b, and ``a * n`` repeats a. A sequence also has a length, and iterates over its steps.

    Parameters
    ----------
    steps : iterable of Delay, Rotation, Pulse or Sequence
        The steps, first to last. The steps of any sequence among them are spliced in, and the result is kept as the
        tuple `steps`. There may be up to 10 million.

    Examples
    --------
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
        """The largest amplitude of any finite pulse, in Hz; 0 if there is none."""
        amplitudes_hz = (step.amplitude_hz for step in self.steps if isinstance(step, Pulse) and step.duration)
        return max(amplitudes_hz, default=0.0)

    @cached_property
    def energy(self) -> float:
        """∫ a² dt over the finite pulses, in Hz²·s. It is what heats the probe and the sample."""
        return math.fsum(step.amplitude_hz**2 * step.duration for step in self.steps if isinstance(step, Pulse))

    def with_pulses(self, realise: Callable[[Rotation], Step | Sequence]) -> Sequence:
        """Replace each ideal rotation, usually by finite pulses.

        Parameters
        ----------
        realise : callable
            It takes a `Rotation` and returns a step or a sequence. It is called once for each different rotation.

        Returns
        -------
        Sequence
            This sequence with ``realise(rotation)`` in place of each rotation. Delays keep their length.

        Examples
        --------
        >>> Sequence([Delay(1e-3), Rotation(math.pi)]).with_pulses(lambda rotation: rotation.hard(25e3))
        <Sequence of 1.02 ms: 1 delay, 1 pulse up to 25 kHz>
        """
        distinct_steps = dict.fromkeys(self.steps)  # unlike a set, this keeps their order
        replacements = {step: realise(step) for step in distinct_steps if isinstance(step, Rotation)}
        return Sequence(replacements[step] if isinstance(step, Rotation) else step for step in self.steps)

    def scaled(self, factor: float) -> Sequence:
        """Multiply the amplitude of every finite pulse by a factor. Ideal rotations stay ideal.

        Parameters
        ----------
        factor : float
            The RF scale, zero or positive.

        Returns
        -------
        Sequence
            The scaled sequence, with the same timing.
        """
        if check.non_negative("factor", factor) == 1:
            return self
        steps: list[Step] = []
        for step in self.steps:
            if isinstance(step, Pulse):
                steps.append(Pulse(step.duration, step.amplitude_hz * factor, step.phase, step.offset_hz))
            else:
                steps.append(step)
        return Sequence(steps)

    def phase_shifted(self, angle: float) -> Sequence:
        """Add an angle to the phase of every pulse and rotation.

        Parameters
        ----------
        angle : float
            The phase shift, in radians.

        Returns
        -------
        Sequence
            The shifted sequence.
        """
        angle = check.finite("angle", angle)
        return Sequence(
            step if isinstance(step, Delay) else replace(step, phase=step.phase + angle) for step in self.steps
        )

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
        parts = []
        for kind in ("delay", "rotation", "pulse"):
            if counts[kind] == 1:
                parts.append(f"1 {kind}")
            elif counts[kind] > 1:
                parts.append(f"{counts[kind]} {kind}s")
        contents = ", ".join(parts) if parts else "no steps"
        peak = f" up to {html.quantity(self.peak_hz, 'Hz')}" if self.peak_hz else ""
        return f"Sequence of {html.quantity(self.duration, 's')}: {contents}{peak}"

    def __repr__(self) -> str:
        return f"<{self._summary()}>"

    def _repr_html_(self) -> str:
        full_width = self.duration or 1
        edges = accumulate((step.duration / full_width for step in self.steps), initial=0.0)
        bars = []  # one for each finite pulse
        lines = []  # one for each ideal rotation, which has the full height from an angle of π
        for step, (start, end) in zip(self.steps, pairwise(edges), strict=True):
            if isinstance(step, Rotation) and step.angle:
                lines.append((end, min(1, abs(step.angle) / math.pi)))
            elif isinstance(step, Pulse) and step.duration and step.amplitude_hz:
                bars.append((start, end, step.amplitude_hz / self.peak_hz))
        return html.diagram_html(self._summary(), bars, lines)
