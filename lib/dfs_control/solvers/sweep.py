"""Many channels at once."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from inspect import signature
from itertools import product
from typing import Any

import numpy as np

from dfs_control.model import checks as check
from dfs_control.model.checks import AccuracyWarning, Array
from dfs_control.model.noise import noise_list
from dfs_control.solvers.average import average_channel, channel_and_warning, warn_if_unplayable


def _local_pool(workers: int | None) -> Executor | None:
    """Worker processes that outlive the call and need no `__main__` guard; None if one worker is wanted."""
    from loky import cpu_count, get_reusable_executor

    workers = cpu_count() if workers is None else workers
    return get_reusable_executor(workers, timeout=300) if workers > 1 else None


def _solve_all(cases: list[dict[str, Any]]) -> list[Any]:
    return [channel_and_warning(**case) for case in cases]


def sweep(
    over: Mapping[str, Iterable[Any]],
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    **fixed: Any,
) -> Array:
    """`average_channel` for every combination of the arguments in `over`, with the `fixed` ones the same for all.

    The result is an array of channels with one axis for each entry of `over`. They are computed on `workers`
    local processes (all cores by default), or on any `concurrent.futures` executor, such as a Dask client's
    `get_executor()`. Each is exactly what a direct call returns, warnings included.

    >>> import dfs_control as dfs
    >>> noises = [dfs.OUNoise(30, tau_c) for tau_c in (1e-3, 1e-1)]
    >>> pair, gate = dfs.load_molecule("two-spin"), dfs.carr_purcell(4, 1.25e-3)
    >>> channels = sweep({"noise": noises}, system=pair, sequence=gate, workers=1, progress=False)
    >>> [round(channel.fidelity(), 3) for channel in channels]
    [0.952, 0.998]
    """
    from tqdm.auto import tqdm

    if not isinstance(over, Mapping) or not over:
        raise check.refuse("over", 'a mapping from arguments to their values, such as {"noise": [...]}', over)
    check.known_keys([*over, *fixed], signature(average_channel).parameters, "argument")
    if both := set(over) & set(fixed):
        raise ValueError(f"{both.pop()} is both swept and fixed")
    if missing := [name for name in ("system", "sequence", "noise") if name not in (*over, *fixed)]:
        raise ValueError(f"{missing[0]} must be given, either in over or as a keyword")
    if workers is not None and check.integer("workers", workers, 1) and executor is not None:
        raise ValueError("give workers or an executor, not both")
    axes = [check.listed(f"over[{name!r}]", values) for name, values in over.items()]
    if "noise" in fixed:
        fixed["noise"] = noise_list(fixed["noise"])
    cases = [fixed | dict(zip(over, values, strict=True)) for values in product(*axes)]
    size = max(1, len(cases) // 64)
    batches = [cases[i : i + size] for i in range(0, len(cases), size)]
    pool = executor or (_local_pool(workers) if len(cases) > 1 else None)
    futures = [pool.submit(_solve_all, batch) for batch in batches] if pool else []
    results = []
    try:
        with tqdm(total=len(cases), desc="sweep", disable=not progress, leave=False) as bar:
            for i, batch in enumerate(batches):
                results += futures[i].result() if pool else _solve_all(batch)
                bar.update(len(batch))
    finally:
        for future in futures:
            future.cancel()
    channels = np.empty([len(axis) for axis in axes], dtype=object)
    for index, (channel, trouble) in zip(np.ndindex(channels.shape), results, strict=True):
        channels[index] = channel
        if trouble:
            warnings.warn(f"case {list(index)}: {trouble}", AccuracyWarning, stacklevel=2)
    for case in cases:
        warn_if_unplayable(case["sequence"], case.get("spectrometer"))
    return channels
