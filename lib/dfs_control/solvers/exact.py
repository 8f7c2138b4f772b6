"""The exact average: the hierarchy, made deeper and then finer until it stops changing."""

import math

import numpy as np

from .._checks import Array
from .code_basis import code_operators
from .hierarchy import Hierarchy
from .problem import MAX_SECONDS, Problem, Solution, TooLarge
from .schedule import Schedule

MAX_DEPTH = 50_000
MAX_STATE = 2**24  # complex numbers: 268 MB


def _distance(a: Array, b: Array) -> float:
    """The largest change in any basis operator's image. It bounds that of each entry and of any gate's fidelity."""
    return math.sqrt((np.abs(a - b) ** 2).sum(axis=0).max())


def _deeper(depths: tuple[int, ...], axes: list[int]) -> tuple[int, ...]:
    return tuple((k + max(1, k // 3) if k < 20 else 2 * k) if i in axes else k for i, k in enumerate(depths))


class _Refinement:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.schedule, self.operators = Schedule(problem, tol), code_operators(problem.isometry)
        self.patience, self.stiff = 8.0, False
        self.passes: dict[tuple[int, ...], tuple[bool, bool]] = {}  # whether each was sliced, and stiff
        total = problem.sequence.duration
        # The ladder starts from a guess that goes by the largest variance each source's phase could reach.
        variances = [s.spread**2 * total * min(total, 2 / s.rate) for s in problem.sources]
        deepest = {1: 4, 2: 3}.get(len(variances), 2)
        self.depths = tuple(min(deepest, 2 + (v**2 > 100 * tol) + (v**3 > 1e6 * tol)) for v in variances)
        self.best: Array | None = None
        self.depth_error = self.slice_error = math.inf
        # A bound on the cost that is quick to find, so that small problems skip the cost model.
        tempo = 2 * math.pi * (problem.sequence.peak_hz + np.ptp(problem.system.shifts_hz) + problem.tempo.coupling)
        self.slices = len(problem.sequence) + total * (tempo + sum(s.spread for s in problem.sources))
        self.slices += problem.rounding / 1e-14

    def _prepare(self, depths: tuple[int, ...], level: int) -> Hierarchy:
        if max(depths) > MAX_DEPTH:
            raise TooLarge(f"the noise builds up so much phase that the hierarchy needs more than {MAX_DEPTH} levels")
        hierarchy = Hierarchy(self.problem, self.schedule, depths, level, self.patience)
        size = hierarchy.nodes * self.operators.size
        if size > MAX_STATE:
            raise TooLarge(f"the hierarchy needs {hierarchy.nodes} noise nodes, more than fit in memory at this size")
        if self.slices * 2**level * (1e-4 + 1e-7 * size) > 10 and (seconds := hierarchy.seconds()) > MAX_SECONDS:
            raise TooLarge(f"one pass through the hierarchy would take about {seconds / 60:.0f} minutes")
        return hierarchy

    def _rungs(self, axis: int) -> list[tuple[int, ...]]:
        """The depths to compare with. Too few nodes alias a large phase, and two such grids can agree by chance,
        so a third must agree as well unless the phase within the noise's memory is known to be resolved."""
        source, above = self.problem.sources[axis], _deeper(self.depths, [axis])
        phase = source.spread * min(self.problem.sequence.duration, 1 / source.rate)
        return [above] if phase**2 < 2 * self.depths[axis] else [above, _deeper(above, [axis])]

    def _deepen(self) -> Array:
        """Raise the depths until going on changes little. Returns the result at the depths kept."""
        known: dict[tuple[int, ...], Array] = {}
        axes = list(range(len(self.depths)))
        while True:
            ladders = [self._rungs(axis) for axis in axes]
            wanted = [self.depths, *(depths for ladder in ladders for depths in ladder)]
            fresh = [(depths, self._prepare(depths, 0)) for depths in wanted if depths not in known]
            while fresh:
                depths, hierarchy = fresh.pop(0)
                known[depths] = hierarchy.run(self.operators)
                self.passes[depths] = hierarchy.sliced, hierarchy.stiff
            known = {depths: known[depths] for depths in wanted}
            base, (sliced, self.stiff) = known[self.depths], self.passes[self.depths]
            changes = [max(_distance(known[depths], base) for depths in ladder) for ladder in ladders]
            self.best, self.depth_error = base + sum(known[ladder[-1]] - base for ladder in ladders), sum(changes)
            self.slice_error = math.inf if sliced else 0.0
            if self.depth_error <= self.tol / 2:
                return base
            self.depths = _deeper(self.depths, [axis for axis in axes if changes[axis] > self.tol / 2 / len(axes)])

    def refine(self, levels: int) -> bool:
        """Deepen, then halve the slices up to `levels` times with Romberg's extrapolation. True if converged."""
        row = [self._deepen()]
        correction = self.best - row[0]
        for level in range(1, levels + 1):
            if self.depth_error + self.slice_error <= self.tol:
                break
            new = [self._prepare(self.depths, level).run(self.operators)]
            for order, coarse in enumerate(row, 1):
                new.append(new[-1] + (new[-1] - coarse) / (4**order - 1))
            # A fast source leaves a term of first order, which extrapolation does not remove. Without one, the
            # first halving is judged by 1.5 times the error of the finer pass before extrapolation.
            margin = 2 if self.stiff else 3 / 8 if level == 1 else 1
            self.best, self.slice_error, row = new[-1] + correction, margin * _distance(new[-1], row[-1]), new
        return self.depth_error + self.slice_error <= self.tol


def exact_average(problem: Problem, tol: float) -> Solution:
    floor = problem.rounding + 2e-11  # the second term is for the nodes that a deep grid drops
    refinement, trouble = _Refinement(problem, max(tol - floor, 2 * floor)), ""
    try:
        if not refinement.refine(levels=5):
            refinement.patience *= 100
            if not refinement.refine(levels=12):
                trouble = "the result still changed after the time slices were halved 12 times"
    except TooLarge as limit:
        if refinement.best is None:
            raise TooLarge(f'{limit}; try method="monte-carlo"') from None
        trouble = f'{limit}; try method="monte-carlo"'
    assert refinement.best is not None
    error = min(1.0, refinement.depth_error + refinement.slice_error + floor)
    if refinement.depth_error > refinement.tol:
        error = min(1.0, 10 * error)  # a ladder that has not settled says little about its next rung
    if error > tol and not trouble:
        trouble = f"rounding alone costs about {floor:.0e} over this sequence"
    return Solution(refinement.best, error, trouble and f"the exact method did not converge to tol={tol:g}: {trouble}")
