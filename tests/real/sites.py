"""Sites for the public data sets in ../shared/data, which are read in place."""

import os
from pathlib import Path

import numpy as np
import pytest

from sim.log import Site

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
SPEED = 299_702_547.0
TICK_RATE = 63_897_600_000

NESL_TABLE = {
    "unit": "ticks",
    "host_time": 1,
    "messages": [
        {"kind": "poll", "sender": 2, "receiver": 3, "tx": 5, "rx": 6},
        {"kind": "response", "sender": 3, "receiver": 2, "tx": 7, "rx": 8},
        {"kind": "final", "sender": 2, "receiver": 3, "tx": 9, "rx": 10},
    ],
}


def data(name):
    if not DATA.is_dir():
        reason = "the real logs in ../shared/data are not here"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA / name


def nesl_positions():
    rows = [line.split(",") for line in data("nesl/nodes.csv").read_text().splitlines()]
    return {row[1].strip(): np.array(row[2:5], dtype=float) for row in rows}


def nesl_site(left_out=None, **changes):
    anchors = {name: position for name, position in nesl_positions().items() if name != left_out}
    keys = {"speed": SPEED, "reference": min(anchors), "stamps": {"radio": "dw1000"}, "table": NESL_TABLE}
    return Site(**{**keys, "anchors": anchors, **changes})


def four_stamps_site(first, second, unit, reference):
    """For a table of t1 to t4, in which the `first` node sends first."""
    a, b = {"name": first}, {"name": second}
    messages = [{"sender": a, "receiver": b, "tx": 1, "rx": 2}, {"sender": b, "receiver": a, "tx": 3, "rx": 4}]
    return Site(speed=SPEED, reference=reference, model={"queueing": True}, table={"unit": unit, "messages": messages})
