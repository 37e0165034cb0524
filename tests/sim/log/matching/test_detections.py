import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import estimate, track
from sim.log import Site
from sim.log.matching.detections import with_ids

SOUND, FISH = 1500.0, (60.0, 35.0)
HYDROPHONES = {"A": (0, 0), "B": (120, 0), "C": (120, 90), "D": (0, 90), "E": (70, -30)}
SENDERS = {"fish": FISH, "at A": HYDROPHONES["A"], "at C": HYDROPHONES["C"]}
MOUNTS = {"at A": {"mounted_on": "A"}, "at C": {"mounted_on": "C"}}
SITE = Site(speed=SOUND, reference="A", anchors=HYDROPHONES, stamps={"rx_sigma": 3e-4}, nodes=MOUNTS)


def detections(seed, waits=(20, 40), apart=300, dirty=True):
    """Clocks are minutes `apart`, and a fifth of the pings is lost. `ping` is the truth; -1 for echoes and strays."""
    rng, rows = np.random.default_rng(seed), []
    clocks = {name: (rng.uniform(-apart, apart), 1 + rng.uniform(-3e-5, 3e-5)) for name in HYDROPHONES}
    for number, (sender, place) in enumerate(SENDERS.items()):
        for ping, time in enumerate(1000 + 7 * number + rng.uniform(*waits, 60).cumsum(), 100 * number):
            for name, (offset, skew) in clocks.items():
                stamp = offset + skew * (time + np.linalg.norm(np.subtract(place, HYDROPHONES[name])) / SOUND)
                if rng.random() < 0.8:
                    rows.append((name, sender, stamp + rng.normal(0, 3e-4), ping))
                    rows += [(name, sender, stamp + rng.uniform(0.02, 0.3), -1)] * (dirty and rng.random() < 0.1)
    rows += [(rng.choice(list(clocks)), f"stray {n}", rng.uniform(1000, 2800), -1) for n in range(5 * dirty)]
    return pd.DataFrame(rows, columns=["node", "sender", "time", "ping"]).sample(frac=1, random_state=seed)


def assert_matched(log):
    direct = log[log["ping"] >= 0]
    assert (direct.groupby("ping")["message"].nunique() == 1).all()
    assert (log.groupby("message")["ping"].nunique() == 1).all()
    assert log[log["ping"] < 0]["message"].is_unique


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_each_ping_becomes_one_message_and_echoes_and_strays_stay_alone(seed):
    log, notes = with_ids(detections(seed), SITE)
    assert_matched(log)
    assert not notes


def test_senders_as_regular_as_clockwork_are_matched_by_the_nearest_offset_and_that_is_said():
    log, notes = with_ids(detections(0, waits=(30, 30), apart=3), SITE)
    assert_matched(log)
    assert "could be whole periods off" in notes[0]


def test_a_receiver_from_another_study_is_named_and_left_out():
    log, other = detections(0), detections(1)
    log, notes = with_ids(pd.concat([log[log["node"] != "E"], other[other["node"] == "E"].assign(ping=-1)]), SITE)
    assert_matched(log)
    assert "the detections of E match no other" in notes[0]


def test_beacons_at_two_receivers_tie_the_clocks_and_give_the_speed():
    log, site = detections(0), SITE.changed(speed=1530, model={"speed_sigma": 30})
    found = estimate(log, site)
    assert found.nodes["fish"].position == pytest.approx(FISH, abs=0.3)
    assert abs(found.speed - SOUND) < 3 * found.speed_sigma < 5
    assert "none of its messages was heard twice" in found.undetermined["stray 0"]


@pytest.mark.slow
def test_they_are_tracked_with_a_fix_for_each_ping_heard_three_times():
    log = detections(0)
    fixes = track(log, SITE.changed(speed=1530, model={"speed_sigma": 30}), smooth=True).query("node == 'fish'")
    assert len(fixes) >= (log.query("0 <= ping < 100").groupby("ping").size() >= 3).sum()
    assert fixes[["x", "y"]].median().tolist() == pytest.approx(FISH, abs=0.5)
