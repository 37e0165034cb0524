"""`sync` on logs that hold offsets and no stamps. AllanTools is the independent truth for their statistics."""

import io
from pathlib import Path

import allantools
import numpy as np
import pandas as pd
import pytest

from estimators import Synchronisation, adev, sync
from sim.log import InputError, read_log
from tests import daemons

RNG = np.random.default_rng(5)
# Whole microseconds of up to four digits, which every format holds.
OFFSETS = np.rint(RNG.normal(0, 30, 400) + np.cumsum(RNG.normal(0.5, 5, 400))) * 1e-6


def lines(values):
    return "".join(f"{value}\n" for value in values)


# The text, the arguments, the interval, and the unsteered skew.
LOGS = {
    "ptp4l": (daemons.ptp4l(OFFSETS * 1e9), {}, 1, 1 + 12_345e-9),
    "journal": (daemons.ptp4l(OFFSETS * 1e9, prefix="Mar 01 10:00:00 host ptp4l[81]: [{:.3f}] "), {}, 1, 1 + 12_345e-9),
    "128 Hz": (daemons.ptp4l(OFFSETS * 1e9, interval=1 / 128), {}, 1 / 128, 1 + 12_345e-9),
    "peerstats": (daemons.peerstats({"192.0.2.1": ("961a", -OFFSETS)}), {}, 64, np.nan),
    "loopstats": (daemons.loopstats(-OFFSETS), {}, 64, 1 + 13.778e-6),
    "tracking": (daemons.chrony_tracking(OFFSETS), {}, 64, 1 + 13.778e-6),
    "phase": ("# a counter\n" + lines(f"{own:+.14E}" for own in OFFSETS), {"interval": 0.5}, 0.5, np.nan),
    "nanoseconds": (lines(np.rint(OFFSETS * 1e9).astype(int)), {"unit": "ns", "interval": 2}, 2, np.nan),
    "headed": (
        "time (ms),phase (us)\n" + lines(f"{n * 250},{own * 1e6}" for n, own in enumerate(OFFSETS)),
        {},
        0.25,
        np.nan,
    ),
    "dated": (lines(f"{60000 + n / 8640:.10f}\t{own}" for n, own in enumerate(OFFSETS)), {}, 10, np.nan),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="log.txt"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return save


@pytest.mark.parametrize(("text", "keys", "interval", "skew"), LOGS.values(), ids=LOGS)
def test_each_log_gives_its_offsets_and_their_statistics(saved, text, keys, interval, skew):
    found = sync(saved(text), **keys)
    assert isinstance(found, Synchronisation)
    assert found.wanderings()["offset"].to_numpy() == pytest.approx(OFFSETS, abs=1e-12)
    assert found.to_frame()["skew"].iloc[-1] == pytest.approx(skew, abs=1e-12, nan_ok=True)
    table = found.stability()[:7]
    taus = interval * 2.0 ** np.arange(7)
    assert table["tau"].to_numpy() == pytest.approx(taus, rel=1e-3)
    for name, peer in (("adev", allantools.oadev), ("tdev", allantools.tdev), ("mtie", allantools.mtie)):
        assert table[name].to_numpy() == pytest.approx(peer(OFFSETS, 1 / interval, taus=taus)[1], rel=1e-3)
    with pytest.raises(InputError, match="holds offsets and no stamps; tickloc sync reads it"):
        read_log(saved(text))


def test_adev_of_a_steady_drift_is_its_closed_form():
    found = adev(0.5 * 3e-9 * (0.1 * np.arange(200)) ** 2, 0.1, [0.1, 1, 5])
    assert found.to_numpy() == pytest.approx(3e-9 * found.index.to_numpy() / 2**0.5)


def test_a_restart_and_an_unlocked_servo_do_not_enter_the_statistics(saved):
    halves = OFFSETS[:150], OFFSETS[150:] + 0.5
    found = sync(saved("".join(daemons.ptp4l(own * 1e9) for own in halves)))
    assert len(found.to_frame()) == len(OFFSETS) + 4
    assert "leave out 4 offsets" in found.warnings[0]
    assert "2 stretches" in found.warnings[1]
    second_differences = np.concatenate([np.diff(own, 2) for own in halves])
    first = found.stability().iloc[0]
    assert first["adev"] == pytest.approx(np.sqrt(np.mean(second_differences**2) / 2))
    assert first["mtie"] == pytest.approx(max(np.abs(np.diff(own)).max() for own in halves))
    assert found.delays()["delay"].item() == 2.5e-6


def test_each_of_linuxptps_programs_is_a_node(saved):
    texts = (
        "ptp4l[{}.000]: [ptp4l.0.config] master offset         -5 s2 freq   -1234 path delay       700",
        "phc2sys[{}.500]: CLOCK_REALTIME phc offset        12 s2 freq  +88000 delay    500",
        "ts2phc[{}.600]: /dev/ptp1 offset          3 s3 freq      -2",
    )
    table = sync(saved(lines(text.format(second) for second in range(9) for text in texts))).to_frame()
    expected = {"ptp4l.0.config": -5e-9, "CLOCK_REALTIME": 12e-9, "/dev/ptp1": 3e-9}
    assert table.groupby("node")["offset"].mean().to_dict() == pytest.approx(expected)


def test_servers_are_set_against_the_system_peer_or_any_named_clock(saved):
    path = saved(daemons.peerstats({"192.0.2.9": ("941a", [0.005] * 9), "192.0.2.1": ("961a", [0.001] * 8)}))
    for reference, expected in (
        (None, {"local": -0.001, "192.0.2.9": 0.004}),
        ("local", {"192.0.2.1": 0.001, "192.0.2.9": 0.005}),
    ):
        table = sync(path, reference=reference).to_frame()
        assert table.groupby("node")["offset"].mean().to_dict() == pytest.approx(expected)


def test_files_of_several_days_are_one_log(saved):
    rows = daemons.loopstats(-OFFSETS).splitlines(keepends=True)
    found = sync([saved("".join(rows[7:]), "b"), saved("".join(rows[:7]), "a")])
    assert found.warnings == ()
    assert found.to_frame()["offset"].to_numpy() == pytest.approx(OFFSETS)
    with pytest.raises(InputError, match="this is not ntpd's loopstats"):
        sync([saved(rows[0], "a"), saved(LOGS["ptp4l"][0])])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (lines(OFFSETS), "taken to be 1 s apart"),
        (lines(OFFSETS * 1e9), "state its unit"),
        (lines((OFFSETS - 1e-4) % 1), "was unwrapped"),
        (lines(f"{n} {own}" for n, own in enumerate(OFFSETS) if n < 300 or n % 8 == 0), "were interpolated"),
        (LOGS["ptp4l"][0] + "ptp4l[999.000]: rms    4 max    9 freq  -12 +/-   3\n", "lines of rms and max"),
    ],
    ids=range(5),
)
def test_what_is_guessed_or_passed_over_draws_a_warning(saved, text, warning):
    found = sync(saved(text))
    assert warning in " ".join(found.warnings)
    assert warning != "was unwrapped" or found.stability()["mtie"].max() < 1e-3


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("ptp4l[9.000]: rms    4 max    9 freq  -12 +/-   3\n", {}, "set summary_interval"),
        (LOGS["ptp4l"][0], {"unit": "ns"}, "serve only a file of phase samples"),
        (daemons.rawstats(), {"interval": 1}, "serve only a file of phase samples"),
        (LOGS["ptp4l"][0], {"reference": "mastr"}, "did you mean 'master'"),
        (LOGS["headed"][0], {"unit": "ns"}, "has its phase in us"),
        (LOGS["dated"][0], {"interval": 1}, "leave the interval out"),
        (lines(OFFSETS), {"unit": "m"}, "unknown unit"),
        (lines(OFFSETS), {"interval": 0}, "positive number"),
        ("0,5\n0,25\n0,75\n", {}, "line 2.*a time that grows"),
        ("1 0.5\n0.25\n3 0.5\n", {}, "line 2.*as many numbers"),
    ],
    ids=range(10),
)
def test_bad_input_is_named(saved, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        sync(saved(text), **keys)


@pytest.mark.parametrize("name", ["ptp4l", "peerstats"])
def test_the_command_prints_writes_and_draws_them_from_a_pipe(cli, monkeypatch, name):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(LOGS[name][0].encode())))
    out, _ = cli("sync", "-", "--out", "offsets.csv", "--stability", "stability.csv", "--plot", "clock.svg")
    assert all(word in out for word in ("ADEV", "TDEV", "MTIE"))
    assert pd.read_csv("offsets.csv")["offset"].iloc[-1] == pytest.approx(OFFSETS[-1])
    assert list(pd.read_csv("stability.csv")) == ["node", "tau", "mtie", "tdev", "adev"]
    assert "Allan deviation" in Path("clock.svg").read_text()
