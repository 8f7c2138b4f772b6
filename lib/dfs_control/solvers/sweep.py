"""Channels for every combination of some arguments, computed in parallel."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from inspect import signature
from itertools import product
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.channel import Channel
from dfs_control.model.checks import Array
from dfs_control.model.noise import noise_list
from dfs_control.solvers.average import average_channel, channel_and_warning, warn_if_unplayable

Arguments = dict[str, Any]  # the keywords of one call of `average_channel`

_IDLE_SECONDS = 300  # local workers wait this long for another sweep before they exit
_BATCHES = 64  # a long sweep is sent in about this many batches, which keeps the workers busy at little overhead


def _local_pool(workers: int | None) -> Executor | None:
    """Worker processes that outlive the call and need no `__main__` guard; None if one worker is wanted."""
    from loky import cpu_count, get_reusable_executor

    workers = cpu_count() if workers is None else workers
    if workers == 1 or multiprocessing.current_process().daemon:  # a worker of a Pool may start no processes
        return None
    return get_reusable_executor(workers, timeout=_IDLE_SECONDS)


def _check_names(over: Mapping[str, Iterable[Any]], fixed: Arguments) -> None:
    """Refuse arguments that are unknown, given twice or missing."""
    if not isinstance(over, Mapping) or not over:
        raise check.refuse("over", 'a mapping from arguments to their values, such as {"noise": [...]}', over)
    given = [*over, *fixed]
    check.known_keys(given, signature(average_channel).parameters, "argument")
    both = set(over) & set(fixed)
    if both:
        raise ValueError(f"{both.pop()} is both swept and fixed")
    for name in ("system", "sequence", "noise"):
        if name not in given:
            raise ValueError(f"{name} must be given, either in over or as a keyword")


def _solve_batch(cases: list[Arguments]) -> list[tuple[Channel, str]]:
    return [channel_and_warning(**case) for case in cases]


def _solve_all(cases: list[Arguments], pool: Executor | None, progress: bool) -> list[tuple[Channel, str]]:
    """The channel and the warning of each case, in order. Without a pool they are computed in this process."""
    from tqdm.auto import tqdm

    size = max(1, len(cases) // _BATCHES)
    batches = [cases[i : i + size] for i in range(0, len(cases), size)]
    futures = [pool.submit(_solve_batch, batch) for batch in batches] if pool else []
    results = []
    try:
        with tqdm(total=len(cases), desc="sweep", disable=not progress, leave=False) as bar:
            for i, batch in enumerate(batches):
                results += futures[i].result() if pool else _solve_batch(batch)
                bar.update(len(batch))
    finally:  # After an error or an interrupt, the batches that have not started are dropped.
        for future in futures:
            future.cancel()
    return results


def sweep(
    over: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    **fixed: Any,
) -> Array:
    """Compute `average_channel` for every combination of some of its arguments, in parallel.

    Each channel is exactly what a direct call returns, warnings included.

    Parameters
    ----------
    over : mapping of str to iterable
        Names of arguments of `average_channel`, each with the values that it takes.
    executor : concurrent.futures.Executor, optional
        Where the channels are computed, such as a Dask client's ``get_executor()``. The default is local processes.
    workers : int, optional
        The number of local processes; one for each core by default. It cannot be given with an executor.
    progress : bool, optional
        Whether to show a progress bar.
    **fixed : Any
        The arguments of `average_channel` that are the same for all. Each of ``system``, ``sequence`` and ``noise``
        must be given either here or in ``over``.

    Returns
    -------
    ndarray of Channel
        The channels, with one axis for each entry of ``over``.

    Raises
    ------
    ValueError
        If an argument is unknown, missing, or both swept and fixed.

    Warns
    -----
    AccuracyWarning
        For each channel that falls short, with its index.

    Examples
    --------
    >>> import dfs_control as dfs
    >>> noises = [dfs.OUNoise(30, tau_c) for tau_c in (1e-3, 1e-1)]
    >>> pair = dfs.load_molecule("two-spin")
    >>> gate = dfs.carr_purcell(4, 1.25e-3)
    >>> channels = dfs.sweep({"noise": noises}, system=pair, sequence=gate, workers=1, progress=False)
    >>> [round(channel.fidelity(), 3) for channel in channels]
    [0.952, 0.998]
    """
    _check_names(over, fixed)
    if workers is not None:
        check.integer("workers", workers, 1)
        if executor is not None:
            raise ValueError("give workers or an executor, not both")
    axes = [check.listed(f"over[{name!r}]", values) for name, values in over.items()]
    if "noise" in fixed:
        fixed["noise"] = noise_list(fixed["noise"])  # an iterator would serve only the first case
    cases = [fixed | dict(zip(over, values, strict=True)) for values in product(*axes)]
    if not executor:
        executor = _local_pool(workers) if len(cases) > 1 else None
    results = _solve_all(cases, executor, progress)

    channels = np.empty([len(axis) for axis in axes], dtype=object)
    for index, (channel, warning) in zip(np.ndindex(channels.shape), results, strict=True):
        channels[index] = channel
        if warning:
            check.warn(f"case {list(index)}: {warning}", stacklevel=2)
    for case in cases:
        warn_if_unplayable(case["sequence"], case.get("spectrometer"))
    return channels
