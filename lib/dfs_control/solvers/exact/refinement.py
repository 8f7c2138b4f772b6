"""The hierarchy, made deeper and then finer until it stops changing."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...noise import Source
from ..shared.problem import MAX_SECONDS, Problem, TooLarge
from .bath import Bath, merged
from .hermite import DROPPED, Rung
from .hierarchy import Hierarchy
from .routes import Routing
from .schedule import Schedule

MAX_DEPTH = 50_000
MAX_STATE = 2**24  # complex numbers: 268 MB

_RESOLVED = 0.5  # the load up to which a grid follows all the phase that a source can build up
_MARGINS = 1.5, 100.0  # on the difference between two grids: at no load, and where they may alias and meet by chance
_SECOND_ORDER_RADIANS = 2.5  # in a slice, up to which its error is plainly of second order
_DEPTH_SHARE = 0.75  # of the tolerance; slicing gets what the depth leaves
_FIRST_DEPTH = {1: 4, 2: 3}  # the deepest start for this many sources; 2 for more
_GUESS_SLACK = {2: 1e2, 3: 1e6}  # how far v^k overstates the error at depth k, as found on the benchmark cases
_DOUBLING_FROM = 20  # the depth from which each rung is twice the last, rather than a third more
_FIRST_STATES = 3  # the depth at which a bath has one quantum of each term
_PATIENCE, _MORE_PATIENCE = 8.0, 800.0  # see Routing; the second is for when five halvings were not enough
_WORTH_MODELLING = 10.0  # seconds; a pass that cannot take longer skips the cost model

Rungs = tuple[Rung, ...]  # one for each source


class _Pass(NamedTuple):
    images: Array  # (operators, d, d)
    sliced: bool  # whether any step was
    stiff: bool  # whether any sliced step had a fast source
    dense: set[tuple[float, ...]]  # the drives that took a dense exponential


def _distance(a: Array, b: Array) -> float:
    """The largest change in any operator's image. It bounds that of each entry and of any gate's fidelity."""
    return math.sqrt((np.abs(a - b) ** 2).sum(axis=(1, 2)).max())


def _deeper(depth: int, bath: Bath | None) -> int:
    if bath:  # each level doubles its states
        return depth + 1
    return depth + max(1, depth // 3) if depth < _DOUBLING_FROM else 2 * depth


def _nodes(rungs: Rungs) -> int:
    if any(rung.depth > MAX_DEPTH for rung in rungs):
        raise TooLarge(f"the noise builds up so much phase that the hierarchy needs more than {MAX_DEPTH} levels")
    return math.prod(len(rung.grid().nodes) for rung in rungs)


def _first_depths(problem: Problem, tol: float) -> tuple[int, ...]:
    """A guess, from the largest variance v that each source's phase could reach: depth k leaves under v^k."""
    variances = [source.largest_variance(problem.sequence.duration) for source in problem.sources]
    deepest = _FIRST_DEPTH.get(len(variances), 2)
    if problem.rings or problem.system.relaxes:  # more halvings follow, so it pays to try for fewer nodes
        deepest = min(deepest, 3)
    return tuple(min(deepest, 2 + sum(v**k > slack * tol for k, slack in _GUESS_SLACK.items())) for v in variances)


def _load(depth: int, source: Source, duration: float) -> float:
    """The highest level that the source's phase can reach, as a fraction of the depth."""
    return source.largest_phase(duration) ** 2 / depth


def _margin(load: float, bath: Bath | None) -> float:
    """Each level matters about `load` times as much as the one before, so a loaded ladder settles slowly."""
    least, most = _MARGINS
    return min(most, least * (1 + (load if bath else load / _RESOLVED) ** 2))  # a bath has no nodes to alias


def _slice_margin(level: int, stiff: bool, radians: float, rings: bool) -> float:
    """The factor on the change of the extrapolated result at this halving, whose first slices span so many radians.

    The first halving is judged by 1.5 times the error of the finer pass before extrapolation, or by more if the
    fourth order may have cancelled the second. A fast source leaves a first order, which extrapolation cannot remove.
    Later changes are the error of the extrapolation before; on a ringing probe's short pieces each gains 20 times.
    """
    smooth = 3 / 8 * max(1.0, radians / _SECOND_ORDER_RADIANS) ** 6 if level == 1 else 1.0
    if rings and level > 1 and not stiff:
        return 1 / 4
    return max(2.0, smooth) if stiff else smooth


def _echo_decay(source: Source, duration: float) -> float:
    """The fastest rate at which the noise's drift can spoil an echo, in units of 1/τc.

    An echo of length t loses about spread² t³ / τc, and at most everything.
    """
    if source.terms:
        slow = (term for term in source.terms if term.rate * duration < 1)
        return sum(_echo_decay(term, duration) * term.rate for term in slow) / source.rate
    if not source.rate:
        return 0.0
    return min((source.spread * duration) ** 2, (source.spread / source.rate) ** (2 / 3))


class _Refinement:
    """The images of `operators` so far, in `best`, with the errors that depth and slicing leave in them."""

    def __init__(self, problem: Problem, operators: Array, tol: float, floor: float) -> None:
        problem, axes = copy.copy(problem), merged(problem.sources, problem.sequence.duration, tol)
        problem.sources, self.baths = [source for source, _ in axes], [bath for _, bath in axes]
        self.problem, self.operators, self.tol, self.floor = problem, operators, tol, floor
        self.schedule, self.depths = Schedule(problem, tol), _first_depths(problem, tol)
        self.routing = Routing(0, _PATIENCE)
        self.passes: dict[Rungs, _Pass] = {}
        self.best: Array | None = None
        self.depth_error = self.slice_error = math.inf

    @property
    def error(self) -> float:
        return self.depth_error + self.slice_error + self.schedule.excused

    def _prepare(self, rungs: Rungs, level: int) -> Hierarchy:
        routing = self.routing._replace(nodes=max(self.routing.nodes, _nodes(rungs)))
        hierarchy = Hierarchy(self.schedule, self.operators, rungs, level, routing)
        if hierarchy.nodes * self.operators.size > MAX_STATE:
            raise TooLarge(f"the hierarchy needs {hierarchy.nodes} noise nodes, more than fit in memory at this size")
        if hierarchy.routes.most_seconds() > _WORTH_MODELLING or self.problem.allowance.limited:
            if (seconds := hierarchy.routes.seconds()) > MAX_SECONDS:
                raise TooLarge(f"one pass through the hierarchy would take about {seconds / 60:.0f} minutes")
            self.problem.allowance.spend(seconds)
        return hierarchy

    def _ladder(self, axis: int) -> list[Rungs]:
        """The grids to compare with, which differ from the present ones for one source only.

        One deeper grid is enough if the present one resolves the phase. If not, every shallow grid gives a perfect
        echo, and all of them agree. So a third grid damps its new modes, which any unresolved phase must pass
        through, as fast as the true noise could spoil that echo. It agrees only if no such phase matters.
        """
        source, depth, duration = self.problem.sources[axis], self.depths[axis], self.problem.sequence.duration
        bath = self.baths[axis]
        ladder = [Rung(above := _deeper(depth, bath), bath=bath)]
        if _load(depth, source, duration) > _RESOLVED:
            first = depth if bath else above  # a bath's next level would cost more than all the rest
            ladder.append(Rung(_deeper(first, bath), first, _echo_decay(source, duration), bath))
        present = self._present()
        return [(*present[:axis], rung, *present[axis + 1 :]) for rung in ladder]

    def _present(self) -> Rungs:
        return tuple(Rung(depth, bath=bath) for depth, bath in zip(self.depths, self.baths, strict=True))

    def _run(self, wanted: list[Rungs]) -> None:
        """Have the passes on these grids. All are checked against the limits before any is made."""
        fresh = [(rungs, self._prepare(rungs, 0)) for rungs in wanted if rungs not in self.passes]
        while fresh:
            rungs, hierarchy = fresh.pop(0)
            self.passes[rungs] = _Pass(hierarchy.run(), hierarchy.sliced, hierarchy.stiff, hierarchy.dense)

    def _changes(self, ladders: list[list[Rungs]]) -> list[float]:
        """For each source, the error that its depth leaves, as judged by those of its passes that have been made."""
        base, changes = self.passes[self._present()].images, []
        for ladder, depth, source, bath in zip(ladders, self.depths, self.problem.sources, self.baths, strict=True):
            change = max(_distance(self.passes[rungs].images, base) for rungs in ladder if rungs in self.passes)
            margin = _margin(_load(depth, source, self.problem.sequence.duration), bath)
            changes.append(max(change, margin * (change - self.floor)) + (bath.left_out if bath else 0))
        return changes

    def _deepen(self) -> Array:
        """Raise the depths until going on changes little. Returns the best images so far."""
        self.passes, self.depth_error = {}, math.inf  # a ladder that has not settled says nothing of its next rung
        allowed = _DEPTH_SHARE * self.tol
        while True:
            present, ladders = self._present(), [self._ladder(axis) for axis in range(len(self.depths))]
            wanted = [present, *(ladder[0] for ladder in ladders)]
            self.passes = {rungs: made for rungs, made in self.passes.items() if rungs in wanted}
            self.routing = self.routing._replace(nodes=max(map(_nodes, wanted)))
            earlier = set(self.passes)
            self._run(wanted)
            dense = next(made.dense for rungs, made in self.passes.items() if rungs not in earlier)
            self.passes = {rungs: made for rungs, made in self.passes.items() if made.dense == dense}
            self._run(wanted)  # again, those of an earlier round that took other routes
            base = self.passes[present].images
            self.best = base + sum(self.passes[ladder[0]].images - base for ladder in ladders)
            if sum(self._changes(ladders)) <= allowed:
                self._run([ladder[-1] for ladder in ladders])
            changes = self._changes(ladders)
            self.slice_error = math.inf if self.passes[present].sliced else 0.0
            if sum(changes) <= allowed:
                self.depth_error = sum(changes)
                return self.best
            share = allowed / len(changes)
            self.depths = tuple(
                _deeper(k, bath) if c > share else k
                for k, bath, c in zip(self.depths, self.baths, changes, strict=True)
            )

    def _halved(self, images: Callable[[int], Array]) -> Iterator[tuple[Array, float]]:
        """Romberg's extrapolation of the images at each level, less those at level 0, with its error."""
        row, stiff, schedule = [first := images(0)], self.passes[self._present()].stiff, self.schedule
        for level in count(1):
            new = [images(level)]
            for order, coarse in enumerate(row, 1):
                new.append(new[-1] + (new[-1] - coarse) / (4**order - 1))
            margin = _slice_margin(level, stiff, schedule.coarsest, schedule.only_ringing)
            yield new[-1] - first, margin * _distance(new[-1], row[-1])
            row = new

    def _parts(self) -> list[Callable[[int], Array]]:
        """What is to be refined. A bath's slicing error lies nearly all in its first states, so those go alone."""
        present = self._present()
        small = tuple(rung._replace(depth=_FIRST_STATES) if rung.bath else rung for rung in present)

        @cache
        def images(rungs: Rungs, level: int) -> Array:
            return (
                self.passes[rungs].images if not level and rungs in self.passes else self._prepare(rungs, level).run()
            )

        rest = [] if small == present else [lambda level: images(present, level) - images(small, level)]
        return [lambda level: images(small, level), *rest]

    def refine(self, levels: int) -> bool:
        """Deepen, then halve the slices up to `levels` times, always for the part in most doubt. True if converged."""
        deep = self._deepen()
        halvings = list(map(self._halved, self._parts()))
        errors, reached = [self.slice_error] * len(halvings), [0] * len(halvings)
        changes = np.zeros((len(halvings), *deep.shape), dtype=complex)
        while self.error > self.tol and reached[part := int(np.argmax(errors))] < levels:
            (changes[part], errors[part]), reached[part] = next(halvings[part]), reached[part] + 1
            if not part and self.passes[self._present()].stiff:
                errors[part] += self.schedule.lag_error(reached[part])
            self.best, self.slice_error = deep + changes.sum(axis=0), sum(errors)
        return self.error <= self.tol


def is_shallow(problem: Problem, tol: float) -> bool:
    """Whether the first grids already resolve all the phase that the noise can build up."""
    starts = zip(_first_depths(problem, tol), problem.sources, strict=True)
    return all(_load(depth, source, problem.sequence.duration) <= _RESOLVED for depth, source in starts)


def hierarchy_average(problem: Problem, operators: Array, tol: float) -> tuple[Array, float, str]:
    floor = problem.rounding + DROPPED
    refinement, trouble = _Refinement(problem, operators, max(tol - floor, 2 * floor), floor), ""
    try:
        if not refinement.refine(levels=5):
            refinement.routing = Routing(0, _MORE_PATIENCE)
            if not refinement.refine(levels=12):
                trouble = "the result still changed after the time slices were halved 12 times"
    except TooLarge as limit:
        if refinement.best is None:
            raise TooLarge(f'{limit}; try method="monte-carlo"') from None
        trouble = f'{limit}; try method="monte-carlo"'
    assert refinement.best is not None
    return refinement.best, min(1.0, refinement.error + floor), trouble
