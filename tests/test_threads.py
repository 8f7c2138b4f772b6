"""BLAS is on one thread inside every solver and designer, and as the user left it outside."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dfs_control as dfs
from dfs_control.design import descent
from dfs_control.solvers import methods
from dfs_control.solvers.shared import threads
from dfs_control.solvers.shared.chunks import chunks
from dfs_control.solvers.shared.threads import one_thread
from reference import NOISE, PAIR, TWO_SPIN


def limits():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def users_limit():
    if not limits():
        pytest.skip("this BLAS cannot be controlled")
    with threadpool_limits(3):
        yield
        assert limits() == {3}


def spy_on(monkeypatch, module, name):
    seen, real = set(), getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: seen.update(limits()) or real(*arguments))
    return seen


def test_solvers_on_pool_threads(monkeypatch):
    seen = spy_on(monkeypatch, methods, "exact_average")
    with ThreadPoolExecutor(3) as executor:
        pool = Mock(wraps=executor)
        dfs.sweep({"noise": [NOISE] * 12}, system=PAIR, sequence=TWO_SPIN, executor=pool, progress=False)
    assert pool.map.called
    assert seen == {1}


def test_designers(monkeypatch):
    seen = spy_on(monkeypatch, descent, "gauss_newton")
    dfs.design_gate(PAIR, dfs.pair_code(1), dfs.pauli("x"), NOISE, 0.01, 5e3, iterations=2, progress=False)
    assert seen == {1}


def test_the_limit_outlasts_the_thread_that_set_it():
    inside, first_has_left = threading.Event(), threading.Event()

    def second():
        with one_thread():
            inside.set()
            first_has_left.wait(30)
            return limits()

    with ThreadPoolExecutor(1) as executor:
        with one_thread():
            later = executor.submit(second)
            inside.wait(30)
        first_has_left.set()
        assert later.result() == {1}
        with threadpool_limits(2):  # no thread of ours keeps a claim that would make this do nothing
            assert limits() == {2}


def test_an_error_in_one_case_stops_the_others(monkeypatch):
    started, ended, pool = threading.Event(), threading.Event(), ThreadPoolExecutor(2)
    monkeypatch.setattr(threads, "_pool", lambda process: pool)

    def work(item):
        if not item:
            started.wait(30)
            raise ValueError("first")
        started.set()
        try:
            for _ in chunks(itertools.count(), 1):
                pass
        finally:
            ended.set()

    with pytest.raises(ValueError, match="first"):
        threads.on_all_cores(work, [0, 1])
    assert ended.wait(60)
    pool.shutdown()  # the second worker holds the limit on BLAS until it has left
