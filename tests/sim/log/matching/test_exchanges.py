import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import calibrate, exchange_ranges
from sim import simulate
from sim.log import Site, link_view, read_log
from sim.protocols import double_sided, ptp
from tests.helpers import ANCHORS, LIGHT, TAG, one_tag, pair

ROW = {"sender": "sender", "receiver": "receiver", "tx": "sent", "rx": "heard"}


def test_two_step_ptp_gives_its_path_delay_past_the_follow_ups():
    run = simulate(pair(150.0), ptp, 10)
    assert "follow_up" in set(run.log["kind"])
    assert exchange_ranges(run.log, run.site)["single_sided"].median() == pytest.approx(150, abs=0.01)


def test_rows_of_single_messages_pair_up_past_those_of_other_peers(tmp_path):
    distances, rows = {"b": 3.0, "c": 8.0}, []
    for turn in range(6):
        for number, (peer, metres) in enumerate(distances.items()):
            time = turn * 0.01 + number * 0.001
            there, back = ("a", peer, time, time + metres / LIGHT + 5), (peer, "a", time + 5, time + metres / LIGHT)
            rows.append(back if turn % 2 else there)
    pd.DataFrame(rows, columns=list(ROW.values())).to_csv(tmp_path / "log.csv", index=False)
    found = exchange_ranges(
        tmp_path / "log.csv", Site(speed=LIGHT, reference="a", table={"unit": "s", "messages": [ROW]})
    )
    assert found["responder"].tolist() == ["b", "c"] * 3
    assert found["single_sided"].tolist() == pytest.approx([3, 8] * 3, abs=1e-4)


@settings(max_examples=20)
@given(start=st.integers(0, 29), length=st.integers(1, 30), later=st.integers(0, 30))
def test_a_repeated_block_of_rows_counts_once(start, length, later, tmp_path):
    rows = link_view(one_tag(sigma=1e-10).log)[list(ROW.values())][:30]
    site, at = Site(speed=LIGHT, reference="A", table={"unit": "s", "messages": [ROW]}), start + length + later
    rows.to_csv(tmp_path / "once.csv", index=False)
    pd.concat([rows[:at], rows[start : start + length], rows[at:]]).to_csv(tmp_path / "twice.csv", index=False)
    once, twice = (link_view(read_log(tmp_path / name, site))[list(ROW.values())] for name in ("once.csv", "twice.csv"))
    assert twice.equals(once)


def test_anchors_are_calibrated_against_a_tag_whose_delay_is_stated():
    delays = dict(zip(ANCHORS, np.linspace(1e-9, 3e-9, 5), strict=True)) | {"T": 5e-10}
    links = {("T", name): {"delay": delays[name] + delays["T"]} for name in ANCHORS}
    run = one_tag(double_sided, links=links, duration=1, options={"period": 0.1})
    log = run.log[
        (run.log["node"] == "T")
        | (run.log["event"] == "tx")
        | (run.log["to"].astype(str) == run.log["node"].astype(str))
    ]
    found = calibrate(log, run.site.changed(anchors=ANCHORS | {"T": TAG}, nodes={"T": {"delay": 5e-10}})).site.nodes
    assert {name: own.delay for name, own in found.items()} == pytest.approx(delays, abs=1e-12)
