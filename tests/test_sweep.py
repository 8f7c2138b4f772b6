import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest
from distributed import Client, LocalCluster

import dfs_control as dfs
from reference import NOISE, PAIR, TWO_SPIN, WEAK_PAIR

OVER = {
    "system": [PAIR, WEAK_PAIR],
    "sequence": [TWO_SPIN, dfs.time_suspension(2, 1e-3)],
    "noise": [NOISE, dfs.OUNoise(10, 1), [NOISE, dfs.OUNoise(5, 1e-4)]],
}
SAMPLED = {"method": "monte-carlo", "trajectories": 20, "seed": 4}


def assert_equals_direct_calls(options, **how):
    channels = dfs.sweep(OVER, progress=False, **how, **options)
    assert channels.shape == (2, 2, 3)
    for (i, j, k), channel in np.ndenumerate(channels):
        direct = dfs.average_channel(OVER["system"][i], OVER["sequence"][j], OVER["noise"][k], **options)
        assert np.array_equal(channel.superoperator, direct.superoperator) and channel.error == direct.error
        assert not channel.superoperator.flags.writeable


def assert_equals_direct_calls_on(executor, options):
    spy = Mock(wraps=executor)
    assert_equals_direct_calls(options, executor=spy)
    assert spy.map.called


@pytest.mark.parametrize("options", [{}, SAMPLED])
@pytest.mark.parametrize("workers", [1, 3])
def test_results_do_not_depend_on_the_workers(workers, options):
    assert_equals_direct_calls(options, workers=workers)


def test_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_equals_direct_calls_on(executor, {})


def test_a_dask_cluster():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        for options in ({}, SAMPLED):
            assert_equals_direct_calls_on(client.get_executor(), options)


def test_warnings_and_errors_come_back_from_the_workers():
    with pytest.warns(dfs.AccuracyWarning, match=r"case \[1\].*rounding"):
        dfs.sweep({"tol": [1e-6, 1e-15]}, system=PAIR, sequence=TWO_SPIN, noise=NOISE, workers=3, progress=False)
    with pytest.raises(ValueError, match="3 weights"):
        dfs.sweep(
            {"noise": [NOISE, dfs.OUNoise(1, 1, [1, 1, 1])]}, system=PAIR, sequence=TWO_SPIN, workers=3, progress=False
        )


def test_the_work_is_done_in_other_processes():
    with pytest.raises(ValueError, match="3 weights") as raised:
        dfs.sweep({"noise": [dfs.OUNoise(1, 1, [1, 1, 1])] * 2}, system=PAIR, sequence=TWO_SPIN, workers=2)
    assert "Traceback" in str(raised.value.__cause__)  # the worker's own, which comes back as text


def test_progress_is_shown(capsys):
    dfs.sweep({"noise": [NOISE]}, system=PAIR, sequence=TWO_SPIN)
    assert "sweep" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("over", "cause"),
    [
        ({"noize": [NOISE]}, "did you mean 'noise'"),
        ({"tol": [1]}, "noise must be given"),
        ({"system": []}, "both"),
        ({"noise": NOISE}, "list"),
    ],
)
def test_bad_arguments(over, cause):
    with pytest.raises(ValueError, match=cause):
        dfs.sweep(over, system=PAIR, sequence=TWO_SPIN)


def fidelities_of_a_sweep(rms_hz):
    noises = [dfs.OUNoise(rms_hz, tau_c) for tau_c in (1e-3, 1e-2)]
    fixed = {"system": dfs.SpinSystem([0]), "sequence": dfs.Sequence([dfs.Delay(1e-2)])}
    return [channel.fidelity() for channel in dfs.sweep({"noise": noises}, **fixed, workers=2, progress=False)]


def test_a_sweep_within_a_pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(fidelities_of_a_sweep, [30]) == fidelities_of_a_sweep(30)
