"""Finding the periodic stretches of a sequence, so that a solver can raise one cycle to a power."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from dfs_control.model.checks import Array
from dfs_control.model.sequences import Sequence, Step
from dfs_control.solvers.shared.linalg import product
from dfs_control.solvers.shared.steps import Exponentials, action, chunks

_SHORTEST = 32  # steps; below this, powers gain nothing
_LONGEST_CYCLE = 2048
_CANDIDATES = 16


class Block(NamedTuple):
    """The steps from `start` up to `stop`, run `repeats` times."""

    start: int
    stop: int
    repeats: int


def _periodic_around(steps: tuple[Step, ...], low: int, high: int, middle: int) -> Block | None:
    best, tried = None, 0
    for period in range(1, min(_LONGEST_CYCLE, (high - low) // 4) + 1):
        if steps[middle + period] != steps[middle]:
            continue
        cycle, start, stop = steps[middle : middle + period], middle, middle + period
        while stop + period <= high and steps[stop : stop + period] == cycle:
            stop += period
        while start - period >= low and steps[start - period : start] == cycle:
            start -= period
        covered = (best.stop - best.start) * best.repeats if best else _SHORTEST - 1
        if stop - start >= max(4 * period, covered + 1):
            best = Block(start, start + period, (stop - start) // period)
            if 2 * (stop - start) > high - low:
                break
        tried += 1
        if tried == _CANDIDATES:
            break
    return best


def find_blocks(steps: tuple[Step, ...], low: int = 0, high: int | None = None, depth: int = 6) -> list[Block]:
    """Blocks that spell out steps[low:high]."""
    high = len(steps) if high is None else high
    if depth and high - low >= _SHORTEST:
        for middle in ((low + high) // 2, (3 * low + high) // 4, (low + 3 * high) // 4 - 1):
            if found := _periodic_around(steps, low, high, middle):
                end = found.start + (found.stop - found.start) * found.repeats
                return [
                    *find_blocks(steps, low, found.start, depth - 1),
                    found,
                    *find_blocks(steps, end, high, depth - 1),
                ]
    return [Block(low, high, 1)] if high > low else []


def block_propagators(exponentials: Exponentials, sequence: Sequence, blocks: list[Block]) -> Array:
    """The whole sequence's unitary for each of the exponentials' shifts; shape (shifts, d, d)."""
    total = one = np.eye(len(exponentials.z), dtype=complex)[None]
    for start, stop, repeats in blocks:
        cycle = one
        for chunk in chunks((action(sequence.steps[i]) for i in range(start, stop)), math.prod(exponentials.shape)):
            cycle = product(exponentials(chunk)) @ cycle
        total = np.linalg.matrix_power(cycle, repeats) @ total
    return total
