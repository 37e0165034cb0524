"""The same bytes wherever, and in however many goes, a study is run. Every process here is on loopback."""

import multiprocessing
import os
import signal
import struct
import subprocess
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from multiprocessing.connection import Connection
from pathlib import Path

import pytest

from scenarios import load_scenario, run_study
from scenarios.study.workers import finished
from sim.log import InputError

ROOT = Path(__file__).parents[3]
TRIALS = 400


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def started(*arguments, **environment):
            environment = os.environ | {"PYTHONPATH": str(ROOT)} | environment
            keys = {"env": environment, "cwd": tmp_path, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            # A background job ignores SIGINT, and so would its children. One that is handled is reset for them.
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **keys))
            stack.callback(process.kill)
            return process

        yield started


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    run_study(load_scenario("paper", {"trials": TRIALS}), folder, jobs=1)
    return outputs(folder)


def outputs(folder):
    return [(folder / name).read_bytes() for name in ("summary.csv", "comparison.csv", "trials.parquet")]


def study(folder, **keys):
    run_study(load_scenario("paper", {"trials": TRIALS}), folder, **keys)
    return outputs(folder)


@pytest.mark.slow
def test_two_workers_give_the_same_bytes(tmp_path, expected):
    assert study(tmp_path, jobs=2) == expected


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_stopped_run_resumes_to_the_same_bytes(tmp_path, start, expected, how):
    process, parts = (
        start("scenarios", "run", "paper", "--trials", TRIALS, "--jobs", 2, "--out", "."),
        tmp_path / "unfinished",
    )
    until(lambda: len(list(parts.glob("trials-*"))) >= 3)
    process.send_signal(getattr(signal, how))
    assert process.wait() in (130, -signal.SIGKILL)
    next(parts.glob("trials-*")).write_bytes(b"damaged")
    done = []
    assert study(tmp_path, jobs=1, progress=lambda count, total: done.append(count)) == expected
    assert 0 < done[0] < TRIALS
    assert not parts.exists()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker_gives_the_same_bytes(tmp_path, start, expected):
    distributed = pytest.importorskip("distributed")
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "address.json",
    )
    start("dask", "scheduler", "--port", 0, *local)
    workers = [start("dask", "worker", "--nthreads", 1, "--no-nanny", *local) for _ in range(2)]
    with distributed.Client(scheduler_file=str(tmp_path / "address.json"), timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        address = client.scheduler.address

    def sabotage(done, total):
        if done >= total / 3:
            workers[0].kill()

    assert study(tmp_path / "out", scheduler=address, progress=sabotage) == expected
    assert (workers[0].wait(), workers[1].poll()) == (-signal.SIGKILL, None)


def dies_once(task):
    number, flag = task
    if number == 3 and not flag.exists():
        flag.touch()
        os._exit(1)
    return number**2


def test_a_local_worker_that_dies_loses_nothing(tmp_path):
    results = finished(dies_once, [(number, tmp_path / "died") for number in range(8)], jobs=2)
    assert sorted(result for _, result in results) == [number**2 for number in range(8)]
    assert (tmp_path / "died").exists()
    with pytest.raises(InputError, match="worker processes died"):
        list(finished(os._exit, [1, 1], jobs=2))


@pytest.mark.parametrize("platform", ["linux", pytest.param("darwin", marks=pytest.mark.slow)])
def test_users_code_runs_in_forked_and_in_spawned_workers(tmp_path, monkeypatch, platform):
    (tmp_path / "mine.py").write_text(
        "from estimators import estimate\n"
        "from sim.protocols import all_to_all\n"
        "def script(node, messages):\n    return all_to_all(node, 3, messages)\n"
        "def mine(log, site):\n    return estimate(log, site, 'joint')\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("scenarios.study.processes._FORKS", platform == "linux")
    changes = {"protocol": "mine.py:script", "methods": ["joint", "mine.py:mine"], "trials": 4, "sigma": 1e-4}
    rmse = run_study(load_scenario("paper", changes, allow_code=True), jobs=2).summary["rmse"].tolist()
    assert rmse[3:] == pytest.approx(rmse[:3])


@pytest.mark.slow
def test_output_does_not_depend_on_the_hash_seed(tmp_path, start):
    for seed in "12":
        for command in (
            ("simulate", "multi-hop"),
            ("run", "uwb-warehouse", "--trials", 1, "--set", "duration=0.5", "--jobs", 1),
        ):
            assert start("scenarios", *command, "--out", seed, PYTHONHASHSEED=seed).wait() == 0
    first, second = ({path.name: path.read_bytes() for path in (tmp_path / seed).iterdir()} for seed in "12")
    assert {"log.csv", "summary.csv", "report.html"} < set(first)
    assert first == second


def test_windows_gets_no_more_jobs_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr("scenarios.study.workers.in_processes", lambda work, tasks, count: [(None, count)])
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(128))
    assert list(finished(abs, range(500), None)) == [(None, 128)]
    monkeypatch.setattr("sys.platform", "win32")
    assert list(finished(abs, range(500), None)) == list(finished(abs, range(500), 100)) == [(None, 61)]


@pytest.mark.slow
def test_a_scheduler_with_no_workers_is_reported_and_waited_for():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=0, **local) as cluster, warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: cluster.scale(1) if "has no workers" in str(message) else None
        assert list(finished(abs, [-3], None, cluster.scheduler_address)) == [(-3, 3)]


def stalling_halfway_through_its_result(marker):
    def send_half(connection, message):
        os.write(connection.fileno(), struct.pack("!i", len(message)) + message[: len(message) // 2])
        marker.touch()
        time.sleep(600)

    if marker:
        until(marker.with_name("go").exists)
        Connection._send_bytes = send_half


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forks")
def test_workers_can_be_stopped_while_one_is_sending_its_result(tmp_path):
    results = finished(stalling_halfway_through_its_result, [None, tmp_path / "half"], jobs=2)
    assert next(results) == (None, None)
    (tmp_path / "go").touch()
    until((tmp_path / "half").exists)
    stopping = threading.Thread(target=results.close, daemon=True)
    stopping.start()
    until(lambda: not stopping.is_alive())


def killed_halfway_through_its_result(marker):
    def send_half(connection, message):
        os.write(connection.fileno(), struct.pack("!i", len(message)) + message[: len(message) // 2])
        os.kill(os.getpid(), signal.SIGKILL)

    if not marker.exists():
        marker.touch()
        Connection._send_bytes = send_half
    return marker.name


@pytest.mark.skipif(sys.platform != "linux", reason="the workers must be forks")
def test_a_worker_that_is_killed_while_sending_its_result_is_replaced(tmp_path):
    markers = [tmp_path / name for name in "abcde"]
    assert dict(finished(killed_halfway_through_its_result, markers, jobs=2)) == {own: own.name for own in markers}
    assert not multiprocessing.active_children()


def raises(awkward):
    raise KeyError(threading.Lock() if awkward else "lost")


def test_a_workers_error_arrives_with_its_traceback_even_if_it_cannot_be_pickled():
    with pytest.raises(KeyError, match="lost") as caught:
        list(finished(raises, [False, False], jobs=2))
    assert "in raises" in str(caught.value.__cause__)
    with pytest.raises(RuntimeError, match="KeyError: <unlocked"):
        list(finished(raises, [True, True], jobs=2))
