"""The hierarchy, made deeper and then finer until it stops changing."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...noise import Source
from ..shared.problem import MAX_SECONDS, Problem, TooLarge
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


def _deeper(depth: int) -> int:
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


def _margin(load: float) -> float:
    """Each level matters about `load` times as much as the one before, so a loaded ladder settles slowly."""
    least, most = _MARGINS
    return min(most, least * (1 + (load / _RESOLVED) ** 2))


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
    if not source.rate:
        return 0.0
    return min((source.spread * duration) ** 2, (source.spread / source.rate) ** (2 / 3))


class _Refinement:
    """The images of `operators` so far, in `best`, with the errors that depth and slicing leave in them."""

    def __init__(self, problem: Problem, operators: Array, tol: float, floor: float) -> None:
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
        ladder = [Rung(above := _deeper(depth))]
        if _load(depth, source, duration) > _RESOLVED:
            ladder.append(Rung(_deeper(above), damped_from=above, damping=_echo_decay(source, duration)))
        present = self._present()
        return [(*present[:axis], rung, *present[axis + 1 :]) for rung in ladder]

    def _present(self) -> Rungs:
        return tuple(map(Rung, self.depths))

    def _run(self, wanted: list[Rungs]) -> None:
        """Have the passes on these grids. All are checked against the limits before any is made."""
        fresh = [(rungs, self._prepare(rungs, 0)) for rungs in wanted if rungs not in self.passes]
        while fresh:
            rungs, hierarchy = fresh.pop(0)
            self.passes[rungs] = _Pass(hierarchy.run(), hierarchy.sliced, hierarchy.stiff, hierarchy.dense)

    def _changes(self, ladders: list[list[Rungs]]) -> list[float]:
        """For each source, the error that its depth leaves, as judged by those of its passes that have been made."""
        base, changes = self.passes[self._present()].images, []
        for ladder, depth, source in zip(ladders, self.depths, self.problem.sources, strict=True):
            change = max(_distance(self.passes[rungs].images, base) for rungs in ladder if rungs in self.passes)
            margin = _margin(_load(depth, source, self.problem.sequence.duration))
            changes.append(max(change, margin * (change - self.floor)))
        return changes

    def _deepen(self) -> Array:
        """Raise the depths until going on changes little. Returns the images at the depths kept."""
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
                return base
            share = allowed / len(changes)
            self.depths = tuple(_deeper(k) if c > share else k for k, c in zip(self.depths, changes, strict=True))

    def refine(self, levels: int) -> bool:
        """Deepen, then halve the slices up to `levels` times with Romberg's extrapolation. True if converged."""
        row = [self._deepen()]
        correction, stiff = self.best - row[0], self.passes[self._present()].stiff
        for level in range(1, levels + 1):
            if self.error <= self.tol:
                break
            new = [self._prepare(self._present(), level).run()]
            for order, coarse in enumerate(row, 1):
                new.append(new[-1] + (new[-1] - coarse) / (4**order - 1))
            margin = _slice_margin(level, stiff, self.schedule.coarsest, self.schedule.only_ringing)
            self.slice_error = margin * _distance(new[-1], row[-1]) + (self.schedule.lag_error(level) if stiff else 0)
            self.best, row = new[-1] + correction, new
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
