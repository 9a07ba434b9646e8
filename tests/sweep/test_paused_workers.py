"""Dask pauses a worker whose memory is nearly full. It stays listed, but begins no task."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from distributed import LocalCluster
from distributed.core import Status

import flexmarket
from flexmarket.sweep import dispatch, remote, worker

STUDY = {
    "time": {"start": "2024-01-15 00:00", "slot_minutes": 60, "slots": 2},
    "demand": {"total_mw": 10},
    "market": {"kind": "tariff", "price": 1},
}
PRICES = [1, 2, 3, 4]
COSTS = [20, 40, 60, 80]
POLL_S = 0.05


@pytest.fixture
def cluster(monkeypatch):
    """Its worker is a thread of this process. Without a memory limit, only a test pauses it."""
    monkeypatch.setattr(remote, "PAUSE_POLL_S", POLL_S)
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}
    with LocalCluster(host="127.0.0.1", protocol="tcp", dashboard_address=None, **size) as started:
        yield started


def wait_until(is_true):
    deadline = time.monotonic() + 60
    while not is_true():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def set_status(cluster, status):
    """Give the first worker a status, as Dask's memory monitor does."""
    first = cluster.workers[0]
    first.loop.add_callback(setattr, first, "status", status)
    wait_until(lambda: cluster.scheduler.workers[first.address].status == status)


def add_worker(cluster):
    cluster.scale(2)
    cluster.wait_for_workers(1)


def pause_during_first_run(cluster, monkeypatch):
    """Returns the list of the prices of all runs that are begun."""
    simulate = worker._simulate
    begun = []

    def pause_and_simulate(store, spec):
        begun.append(spec.content["market"]["price"])
        if len(begun) == 1:
            set_status(cluster, Status.paused)
            time.sleep(10 * POLL_S)
        return simulate(store, spec)

    monkeypatch.setattr(worker, "_simulate", pause_and_simulate)
    return begun


def on_hearing(words, act, monkeypatch):
    """Act once the sweep has printed these words."""
    monkeypatch.setattr("flexmarket.terminal.complain", lambda text: words in text and act())


def sweep(cluster, out=None):
    vary = {"market.price": PRICES}
    return flexmarket.run_sweep(STUDY, vary, out, scheduler=cluster.scheduler_address, quiet=False)


def test_a_worker_that_is_paused_from_the_start_is_passed_over(cluster):
    set_status(cluster, Status.paused)
    add_worker(cluster)
    assert sweep(cluster).total_cost.tolist() == pytest.approx(COSTS)


def test_a_paused_worker_ends_its_run_and_another_takes_the_next(cluster, monkeypatch):
    begun = pause_during_first_run(cluster, monkeypatch)
    on_hearing("is paused", lambda: add_worker(cluster), monkeypatch)
    assert sweep(cluster).total_cost.tolist() == pytest.approx(COSTS)
    assert sorted(begun) == PRICES


def test_a_worker_that_resumes_is_used_again(cluster, monkeypatch):
    begun = pause_during_first_run(cluster, monkeypatch)

    def resume_once_its_task_is_withdrawn():
        wait_until(lambda: not cluster.scheduler.tasks and not cluster.workers[0].state.tasks)
        set_status(cluster, Status.running)

    with ThreadPoolExecutor(1) as thread:
        resume = partial(thread.submit, resume_once_its_task_is_withdrawn)
        on_hearing("no usable workers", resume, monkeypatch)
        assert sweep(cluster).total_cost.tolist() == pytest.approx(COSTS)
    assert sorted(begun) == PRICES


def test_a_sweep_with_only_paused_workers_says_so_and_can_go_on(cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(dispatch, "WORKERS_S", 0.1)
    begun = pause_during_first_run(cluster, monkeypatch)
    with pytest.raises(flexmarket.FlexmarketError, match=r"is paused.*--memory-limit"):
        sweep(cluster, tmp_path)
    set_status(cluster, Status.running)
    assert sweep(cluster, tmp_path).total_cost.tolist() == pytest.approx(COSTS)
    assert sorted(begun) == PRICES
