"""One pass of Kubo's stochastic Liouville equation through the sequence, with given levels and slices."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Delay
from dfs_control.solvers.exact.exponential import Exponential
from dfs_control.solvers.exact.grids import Axis
from dfs_control.solvers.exact.planar import conjugate, real_factors
from dfs_control.solvers.exact.powers import apply_power, krylov_power
from dfs_control.solvers.exact.routes import MAX_DENSE, Route, Routes
from dfs_control.solvers.exact.schedule import Schedule
from dfs_control.solvers.exact.sparse import BlockDiagonal
from dfs_control.solvers.exact.splitting import Splitting
from dfs_control.solvers.exact.state import Layout, Monitor
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.costs import product_seconds
from dfs_control.solvers.shared.dynamics import Segment
from dfs_control.solvers.shared.problem import MAX_SECONDS, TooLarge
from dfs_control.solvers.shared.repeats import Block, through_gradient
from dfs_control.solvers.shared.threads import on_all_cores

MAX_STATE = 2**24  # complex numbers in the state of one pass: 268 MB
_KRYLOV_ITERATIONS = (24, 160)  # of Arnoldi's method: the fewest that are worth trying, and the most
_QUICK = 0.05  # seconds; a matrix power that costs less is never worth a Krylov space
_BATCH_BYTES = 900_000  # a state of this size stays in the processor's cache
_SAMPLES = (32, 1024)  # of the levels' norms along a pass: the fewest and the most
_SAMPLED_PHASE = 0.03  # radians that the noise may add between two of them
_WORTH_MODELLING = 1e8  # slices times numbers in the state; a smaller pass takes at most a few seconds


class _BlockCost(NamedTuple):
    once: float  # seconds to go through one repeat
    by_matrix: float  # seconds for all the repeats, by raising the block's matrix to a power

    def krylov_iterations(self, repeats: int, state_size: int) -> int:
        """How many iterations of Arnoldi's method are worth trying before another way is taken; 0 if none."""
        fewest, most = _KRYLOV_ITERATIONS
        affordable = min(most, repeats / 2, self.by_matrix / self.once / 2, 2 * MAX_STATE / state_size)
        return int(affordable) if affordable >= fewest and self.by_matrix > _QUICK else 0


def _wound(pathway: Array, matrices: Array) -> Array:
    """Matrices (n, operators × windings, d, d) after a gradient. Each winding travels as an operator of its own."""
    windings = through_gradient(matrices.reshape(len(matrices), -1, *pathway.shape), pathway)
    return windings.reshape(len(matrices), -1, *pathway.shape[1:])


class Pass(NamedTuple):
    images: Array  # of the operators; shape (operators × snapshots, d, d), where the end is a snapshot too
    times: Array  # at which the levels were sampled
    norms: dict[int, Array]  # for each axis that has levels, their norms; shape (levels, times)


class Hierarchy:
    """The hierarchy on some axes. It follows the `routes` that it is given, or else plans its own.

    Its series and its Krylov spaces lose at most `accuracy` in a pass.
    """

    def __init__(
        self, schedule: Schedule, axes: list[Axis], operators: Array, accuracy: float, routes: Routes | None = None
    ) -> None:
        self.problem = schedule.problem
        self.dynamics = schedule.dynamics
        self.operators = operators
        self.passes: dict[int, Pass] = {}  # by the number of halvings
        self.layout = Layout(self.dynamics, axes)
        self.routes = routes or Routes(schedule, self.layout, len(operators))
        self.rows = self.layout.noise_states * len(self.layout.rows)  # of the packed state, for each copy
        self.numbers = len(self.layout.weights) * self.layout.noise_states * operators.size * self.problem.windings
        if self.numbers > MAX_STATE:
            raise TooLarge(
                f"the hierarchy needs {self.layout.noise_states} states of the noise, more than fit in memory"
            )
        self.accuracy_per_second = accuracy / (2 * self.problem.duration)  # for the series, and for the Krylov spaces
        self.exponential = Exponential(self.dynamics, self.layout, self.accuracy_per_second)
        self.splitting = Splitting(schedule, self.layout, accuracy / (8 * len(self.dynamics.sequence)))

    def _spend(self, seconds: float) -> None:
        """Raise TooLarge unless a pass may take so long."""
        if seconds > MAX_SECONDS:
            raise TooLarge(f"one pass through the hierarchy would take about {seconds / 60:.0f} minutes")
        self.problem.allowance.spend(seconds)

    def _block_cost(self, block: Block, halvings: int) -> _BlockCost:
        share = self.layout.noise_states / self.routes.layout.noise_states  # the routes may be for a larger hierarchy
        once = share * self.routes.seconds(block, halvings, len(self.operators))
        if block.repeats == 1 or self.rows > MAX_DENSE:
            return _BlockCost(once, math.inf)
        squarings = math.log2(block.repeats) * len(self.layout.weights) * product_seconds(self.rows)
        return _BlockCost(once, share * self.routes.seconds(block, halvings, operators=self.rows // 2 + 1) + squarings)

    def _check_time(self, halvings: int) -> None:
        """Raise TooLarge if the pass would take too long, even if every Krylov space converges."""
        summary = self.routes.summary
        is_small = (summary.slices << halvings) * (self.numbers + _BATCH_BYTES // 100) < _WORTH_MODELLING
        if is_small and not (Route.TAYLOR in summary.routes or self.problem.allowance.limited):
            return
        seconds = 0.0
        for block in self.problem.blocks:
            once, by_matrix = self._block_cost(block, halvings)
            seconds += min(by_matrix, once * min(block.repeats, _KRYLOV_ITERATIONS[1]))
        self._spend(seconds)

    def _sampling_interval(self) -> float:
        """The time in which the terms that matter can add only a little to the norms of the levels."""
        duration = self.problem.duration
        summary = self.routes.summary
        takes_whole_steps = summary.routes == {Route.SPLIT} and not summary.is_sliced
        if takes_whole_steps and all(len(axis.sources) == 1 for axis in self.layout.axes):
            # Here each sample costs a step, so the few levels that a looser bound adds are cheaper.
            return duration / float(np.clip(summary.slices, *_SAMPLES))
        sources = [source for axis in self.layout.axes if axis.levels for source in axis.sources]
        spreads = [source.spread for source in sources if source.largest_phase(duration) > _SAMPLED_PHASE]
        samples = duration * max([self.dynamics.growth_rate, *spreads]) / _SAMPLED_PHASE
        return duration / float(np.clip(samples, *_SAMPLES))

    def run(self, halvings: int, *, sampled: bool = False) -> Pass:
        """Go through the sequence, with the first slices halved so many times. No pass is made twice."""
        if halvings not in self.passes:
            self.passes[halvings] = self._new_pass(halvings, sampled)
        return self.passes[halvings]

    def _new_pass(self, halvings: int, sampled: bool) -> Pass:
        """A large state is split in batches of operators that fit the processor's cache, and these share the cores."""
        self._check_time(halvings)
        batches = 1
        if self.routes.summary.routes == {Route.SPLIT} and all(block.repeats == 1 for block in self.problem.blocks):
            shares_unitaries = any(axis.nodes is None for axis in self.layout.axes)
            # Each batch makes its own unitaries, so many batches pay only if those are few.
            batches = min(max(1, 16 * self.numbers // _BATCH_BYTES), len(self.operators) if shares_unitaries else 2)
        interval = self._sampling_interval() if sampled else math.inf
        work = np.array_split(self.operators, min(batches, len(self.operators)))
        images, monitors = zip(*on_all_cores(partial(self._run, halvings, interval), work), strict=True)
        # An operator's squared norm is the sum of those of its windings.
        squares = {
            k: self.problem.windings * np.max([monitor.samples[k] for monitor in monitors], axis=0)
            for k in monitors[0].samples
            if sampled
        }
        return Pass(
            np.concatenate(images), np.array(monitors[0].times), {k: np.sqrt(each.T) for k, each in squares.items()}
        )

    def _run(self, halvings: int, interval: float, operators: Array) -> tuple[Array, Monitor]:
        monitor = Monitor(self.layout, interval)
        state = self.layout.start(operators)
        images = []
        pathways = iter(self.problem.pathways)
        for stage in self.problem.stages:
            for block in stage.blocks:
                cycle = partial(self._once, block, halvings)
                state = cycle(state, monitor) if block.repeats == 1 else self._repeated(block, halvings, state, monitor)
            if stage.is_gradient:
                state = self.layout.mapped(state, partial(_wound, next(pathways)))
            else:
                images.append(self.layout.images(state).reshape(len(operators), -1, *operators.shape[1:])[:, 0])
        return np.stack(images, axis=1).reshape(-1, *operators.shape[1:]), monitor

    def _repeated(self, block: Block, halvings: int, state: Array, monitor: Monitor) -> Array:
        """The state after all repeats of a block: in Krylov spaces while they pay, then by the cheaper way."""
        layout = self.layout
        duration = math.fsum(segment.duration for segment in self.dynamics.segments(block.start, block.stop))
        cost = self._block_cost(block, halvings)
        left = block.repeats

        def cycle(packed: Array) -> Array:
            return layout.packed(self._once(block, halvings, packed, Monitor(layout)))

        accuracy = self.accuracy_per_second * duration
        iterations = cost.krylov_iterations(left, state.size) if duration else 0
        while iterations:
            state, done = krylov_power(
                cycle, left, layout.packed(state), duration, monitor, iterations=iterations, accuracy=accuracy
            )
            left -= done
            iterations = cost.krylov_iterations(left, state.size) if done > 2 * iterations else 0
        if cost.by_matrix < left * cost.once:
            return apply_power(self._matrix_of(cycle), left, layout.packed(state), duration, monitor, monitor.interval)
        self._spend(max(0, left - _KRYLOV_ITERATIONS[1]) * cost.once)
        for _ in range(left):
            state = self._once(block, halvings, state, monitor)
        return state

    def _matrix_of(self, cycle: Callable[[Array], Array]) -> BlockDiagonal:
        """The matrix of a map of packed states, with one block for each copy."""
        copies = len(self.layout.weights)
        basis = np.tile(np.eye(self.rows, self.rows + self.rows % 2), (copies, 1))  # the columns come in pairs
        images = cycle(basis.reshape(-1, len(self.layout.rows), basis.shape[1])).reshape(copies, self.rows, -1)
        return BlockDiagonal([np.arange(copies * self.rows).reshape(copies, -1)], [images[:, :, : self.rows].copy()])

    def _once(self, block: Block, halvings: int, state: Array, monitor: Monitor) -> Array:
        """The state after one repeat of a block."""
        for segments in chunks(self.dynamics.segments(block.start, block.stop), 1):
            plans = zip(segments, map(self.routes.plan, segments), strict=True)
            for route, run in groupby(plans, key=lambda pair: pair[1].route):
                planned = [(segment, plan.slicing) for segment, plan in run]
                if route is Route.SPLIT:
                    state = self.splitting.through(state, planned, halvings, monitor)
                    continue
                for segment, slicing in planned:
                    state = self._by_exponential(
                        state, segment, slicing.slices << halvings, monitor, dense=route is Route.DENSE
                    )
        return state

    def _by_exponential(self, state: Array, segment: Segment, slices: int, monitor: Monitor, *, dense: bool) -> Array:
        """The state after a segment. If it is constant in no frame, the exponential acts within each slice."""
        frame = self.dynamics.frame(segment)
        if frame:
            return self.exponential.through(state, frame, monitor, dense=dense)
        length = segment.duration / slices
        unitaries = self.splitting.unitaries(self.routes.schedule.commuting.fast)
        halves = (segment.part(i * length / 2, length / 2) for i in range(2 * slices))
        factors = chain.from_iterable(
            zip(*real_factors(unitaries(parts)), strict=True) for parts in chunks(halves, self.layout.d**2)
        )
        for i in range(slices):
            middle = segment.part((i + 0.5) * length, length)
            if self.dynamics.has_constant_noise:  # then one exponential serves every slice
                middle = self.dynamics.segment(Delay(length))
            state = conjugate(self.layout.planar(state), *next(factors))
            state = self.exponential.evolve(state, middle, monitor, dense=dense, with_hamiltonian=False)
            state = conjugate(self.layout.planar(state), *next(factors))
        return state
