"""Timing rivals in turn, and a figure beside its target. This imports nothing of tickloc, so a release can use it."""

import gc
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

RELEASE, LATEST_RELEASE = "ef8451c", "8836bf2"
_ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str = "×"
    least: float | None = None
    most: float | None = None
    detail: str = ""

    def __post_init__(self):
        if self.least is None and self.most is None:
            raise ValueError(f"the figure {self.what!r} has no target")

    @property
    def missed(self):
        """A value that is not a number meets no target."""
        return not ((self.least is None or self.value >= self.least) and (self.most is None or self.value <= self.most))

    def __str__(self):
        limits = (("≥", self.least), ("≤", self.most))
        target = " ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)
        value = f"{self.value:,.0f}" if abs(self.value) >= 1000 else f"{self.value:.3g}"
        return f"  {self.what:<62}{value:>7} {self.unit:<3}{target:<14}{'MISSED ' if self.missed else ''}{self.detail}"


def timed(work):
    gc.collect()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def race(first, second, *, check, rounds=3, timer=timed):
    """Each one's time and result, in the round with the median ratio.

    They take turns, so that a busy spell slows both. Best times would not do, since a quick spell may meet only one.
    `check` is given the results of every round, and asserts that they are right. Rivals that time themselves
    need `timer=operator.call`.
    """
    laps = []
    for _ in range(rounds):
        laps.append((timer(first), timer(second)))
        check(*(result for _, result in laps[-1]))
    return sorted(laps, key=lambda lap: lap[0][0] / lap[1][0])[rounds // 2]


def _begin(folder):
    warnings.simplefilter("ignore", UserWarning)
    if hasattr(os, "sched_setaffinity"):
        # Shared cores differ in speed, so rivals get the same one.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if folder:
        sys.path.insert(0, folder)
        import sim

        assert Path(sim.__file__).is_relative_to(folder)


def _on_one_core(job, *arguments):
    with threadpool_limits(1):
        return job(*arguments)


@contextmanager
def process(commit=None):
    """Gives what runs `job(*arguments)` in one fresh process, with the tickloc of a `commit` or else this one."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            command = ["git", "archive", commit, "sim", "estimators", "scenarios"]
            packed = subprocess.run(command, cwd=_ROOT, stdout=subprocess.PIPE, check=True).stdout
            with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
                archive.extractall(folder, filter="data")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin, (commit and folder,)) as pool:
            yield lambda job, *arguments: pool.submit(_on_one_core, job, *arguments).result()
