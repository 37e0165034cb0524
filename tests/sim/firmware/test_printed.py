"""Printed lines as reports."""

import pytest

from sim import Firmware, network, simulate
from sim.firmware.printed import Reporter
from sim.log import InputError

GRAPH = network({"A": (0, 0), "B": (6, 8)}, {"T": (3, 4)})


def reported(pattern, line, unit=1.0, last_sender=None):
    def script(node):
        Reporter(node, [pattern], {"A": 1, "B": 0x1F, "T": 3}, unit).read(line, last_sender)

    return simulate(GRAPH, {"A": script}, 1)


@pytest.mark.parametrize(
    ("pattern", "line"),
    [
        (r"(?P<peer>\w+): (?P<range>\d+)", "T: 510 B: 990"),
        (r"(?P<peer>\w+): (?P<range>\d+)", "3: 510 0x1f: 990"),
        (r"(?P<peer_hex>\w+): (?P<range>\d+)", "3: 510 1F: 990"),
    ],
)
def test_a_peer_is_a_name_or_an_address(pattern, line):
    ranges = reported(pattern, line, unit=0.01).reported_ranges
    assert list(ranges["peer"]) == ["T", "B"]
    assert list(ranges["range_error"]) == pytest.approx([0.1, -0.1])


def test_without_a_peer_a_range_is_to_the_sender_of_the_last_frame():
    assert list(reported(r"dist (?P<range>\S+)", "dist 5", last_sender="T").reports["peer"]) == ["T"]


def test_positions_and_other_numbers():
    row = reported(r"(?P<about>\d) (?P<x>\S+) (?P<y>\S+) (?P<level>\S+)", "3 3.0 4.5 -80").reports.iloc[0]
    assert (row["node"], row["reporter"], row["position_error"], row["level"]) == ("T", "A", 0.5, -80)


@pytest.mark.parametrize(
    ("line", "cause"), [("T nan", "not a finite number"), ("9 5", "nor its address"), (" 5", "names no peer")]
)
def test_a_line_that_gives_no_report_draws_a_warning(line, cause):
    run = reported(r"(?P<peer>\w+)? (?P<range>\S+)", line)
    assert run.reports.empty
    assert cause in run.warnings[0]


@pytest.mark.parametrize(
    ("pattern", "cause"), [("(", "no regular expression"), (r"(\d+)", "no named group"), ("(?P<time>.)", "named time")]
)
def test_a_bad_pattern_is_refused(pattern, cause):
    with pytest.raises(InputError, match=cause):
        Firmware(__file__, reports=pattern)
