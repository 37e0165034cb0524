"""Firmware on emulated chips, against real time. The simulator and all its programs share one core."""

import tempfile
from pathlib import Path

import numpy as np

from sim import Channel, Clock, Firmware, build_firmware, network, simulate
from tests.benchmarks.measure import Figure, process, timed

ROOT = Path(__file__).parents[2]
EXAMPLE, PROGRAMS = ROOT / "scenarios/examples/firmware", ROOT / "tests/sim/firmware/programs"
WORLD = {"clock": Clock(preset="dw1000"), "channel": Channel(collisions=True)}
ROUNDS = 3


def pair(folder, duration=200):
    graph, options = network({"A": (7.5, 0)}, {"T": (0, 0)}), {"anchors": 1, "period_ms": 1000}
    scripts = {"T": Firmware(folder / "tag"), "A": Firmware(folder / "anchor", reports=r"(?P<range>\S+) m")}
    seconds, run = timed(lambda: simulate(graph, scripts, duration, options=options, **WORLD))
    assert len(run.reports) >= duration - 1
    assert abs(run.reports["range"].mean() - 7.5) < 0.05
    return duration / seconds


def anchors(folder, duration=5):
    graph = network({f"A{number}": (5 * (number % 4), 6 * (number // 4)) for number in range(8)})
    seconds, run = timed(lambda: simulate(graph, Firmware(folder / "tdoa_anchor"), duration, **WORLD))
    assert run.truth.transmission_count > 8 * 60 * (duration - 0.05)
    assert run.truth.fates["received"] >= 7 * (run.truth.transmission_count - 1)
    assert len(run.console) == 8 * (duration - 1)
    return duration / seconds


def median(job, folder):
    """The first run loads the libraries, and is left out."""
    job(folder, 2)
    return float(np.median([job(folder) for _ in range(ROUNDS)]))


def figures():
    for chip in ("dw1000", "dw3000"):
        with tempfile.TemporaryDirectory() as name, process() as on_one_core:
            folder = Path(name)
            for source in (EXAMPLE / "tag.c", EXAMPLE / "anchor.c", PROGRAMS / "tdoa_anchor.c"):
                build_firmware([source, EXAMPLE / "radio.c"], folder / source.stem, chip)
            yield Figure(f"{chip}: a pair that ranges at 1 Hz", on_one_core(median, pair, folder), least=200)
            yield Figure(f"{chip}: eight anchors at 60 Hz", on_one_core(median, anchors, folder), least=1)
