"""A run is not lost to what the machine lacks."""

import errno
import os
import resource
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from scenarios import load_scenario, run_study
from sim.log import TicklocWarning

COMMAND = (sys.executable, "-m", "tickloc")
ROOT = {"PYTHONPATH": str(Path(__file__).parents[3])}


def command(folder, *arguments, limit=None, **environment):
    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    keys = {"env": os.environ | ROOT | environment, "preexec_fn": limited if limit else None}
    done = subprocess.run([*COMMAND, *arguments], cwd=folder, capture_output=True, text=True, **keys)
    assert done.returncode == 0, done.stderr
    return done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_reader_that_leaves_early_loses_no_file(tmp_path, unbuffered):
    reader, writer = os.pipe()
    os.close(reader)
    keys = {"cwd": tmp_path, "env": os.environ | ROOT | {"PYTHONUNBUFFERED": unbuffered}, "stdout": writer}
    subprocess.run([*COMMAND, "run", "paper", "--trials", "2", "--out", "."], stderr=writer, check=True, **keys)
    assert (tmp_path / "report.html").exists()
    command(tmp_path, "simulate", "paper", "--out", "run")
    done = subprocess.run(
        [*COMMAND, "convert", "run/log.csv", "--out", "-"], stderr=subprocess.PIPE, check=True, **keys
    )
    os.close(writer)
    assert done.stderr == b""


@pytest.mark.slow
def test_the_log_is_the_same_with_a_full_or_damaged_cache_and_without_the_compiler(tmp_path):
    def log(**keys):
        said = command(tmp_path, "simulate", "uwb-warehouse", "--set", "duration=0.2", "--out", "run", **keys)
        return "Numba's cache cannot be used" in said, (tmp_path / "run/log.csv").read_bytes()

    _, expected = log()
    assert log(NUMBA_DISABLE_JIT="1") == (False, expected)
    assert log(NUMBA_CACHE_DIR=str(tmp_path / "cache"), limit=30_000) == (True, expected)
    for index in (tmp_path / "cache").rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert log(NUMBA_CACHE_DIR=str(tmp_path / "cache")) == (True, expected)


@pytest.mark.slow
def test_the_tracker_gives_the_same_track_without_the_compiler(tmp_path):
    command(tmp_path, "simulate", "tracking", "--set", "duration=3", "--out", ".")
    for off in "01":
        command(
            tmp_path,
            "track",
            "log.csv",
            "--site",
            "site.toml",
            "--smooth",
            "--out",
            f"{off}.csv",
            NUMBA_DISABLE_JIT=off,
        )
    compiled, plain = (pd.read_csv(tmp_path / f"{off}.csv")[["x", "y"]] for off in "01")
    pd.testing.assert_frame_equal(compiled, plain, atol=1e-5)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_or_fsync_still_takes_a_study(tmp_path, monkeypatch, code):
    def lacking(code):
        def call(*_):
            raise OSError(code, os.strerror(code))

        return call

    monkeypatch.setattr("fcntl.flock", lacking(code))
    monkeypatch.setattr("os.fsync", lacking(errno.EINVAL))
    # As a killed run leaves it.
    (tmp_path / ".tickloc.lock").touch()
    with pytest.warns(TicklocWarning, match="a file system without locks"):
        run_study(load_scenario("paper", {"trials": 1}), tmp_path)
    assert (tmp_path / "summary.csv").exists()
    assert not (tmp_path / ".tickloc.lock").exists()
