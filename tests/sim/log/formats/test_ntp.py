import datetime

import numpy as np
import pytest

from estimators import exchange_ranges, sync
from sim.log import Site, TicklocWarning, read_log
from tests.daemons import chrony_log, rawstats


def test_chronys_measurements_come_back_as_offsets_and_delays(tmp_path):
    (tmp_path / "measurements.log").write_text(chrony_log())
    with pytest.warns(TicklocWarning, match="1 measurement that failed"), pytest.warns(match="stamps are rebuilt"):
        log = read_log(tmp_path / "measurements.log")
    found = exchange_ranges(log, Site(speed=2e8, reference="local"))
    # chrony's offset is positive when the local clock is behind the server's.
    assert found["offset"].tolist() == pytest.approx([-4e-3 + 1e-4 * n for n in range(40) if n != 7], abs=1e-12)
    assert found["round_trip"].tolist() == pytest.approx([0.0229] * 39, abs=1e-12)
    assert int(log["host_time"][0]) == datetime.datetime(2026, 3, 1, 23, 59, 30, tzinfo=datetime.UTC).timestamp()
    clock = sync(tmp_path / "measurements.log")
    assert clock.reference == "192.0.2.1"
    assert clock.to_frame()["skew"].mean() == pytest.approx(1 - 1e-4 / 16, abs=1e-9)


def test_the_classic_daemons_date_goes_back_to_1900_and_the_stamps_do_not(tmp_path):
    (tmp_path / "rawstats").write_text(rawstats(2**32 - 300))
    log = read_log(tmp_path / "rawstats")
    asked = log.query("kind == 'request' and event == 'tx'")
    assert asked["time"].astype(float).tolist() == (2**32 - 300 + 64 * np.arange(10)).tolist()
    assert (np.diff(asked["host_time"]) == 64).all()


def test_rawstats_with_a_stray_line_and_a_last_one_cut_short(tmp_path):
    lines = rawstats().splitlines()
    (tmp_path / "rawstats").write_text("\n".join([*lines[:3], "ntpd[41]: kernel reports", *lines[3:]])[:-3])
    with pytest.warns(TicklocWarning, match="line 11, the last"), pytest.warns(match=r"1 line \(line 4\)"):
        assert len(read_log(tmp_path / "rawstats")) == 4 * 9


@pytest.mark.parametrize(
    ("header", "why"), [("0 4 3 2", "from clients"), ("3 4 4 2", "unsynchronised"), ("0 4 4 0", "unsyn")]
)
def test_rawstats_keeps_only_answers_that_have_the_time(tmp_path, header, why):
    rows = [
        f"{row} {header if n % 2 else '0 4 4 2'} 6 -20 0.1 0.1 .GPS.\n" for n, row in enumerate(rawstats().splitlines())
    ]
    (tmp_path / "rawstats").write_text("".join(rows))
    with pytest.warns(TicklocWarning, match=f"5 packets .*{why}"):
        assert len(read_log(tmp_path / "rawstats")) == 5 * 4


def test_a_measurement_that_fails_chronys_own_tests_is_passed_over(tmp_path):
    (tmp_path / "log").write_text(chrony_log().replace("111 111 1111", "111 111 1101", 3))
    with pytest.warns(TicklocWarning, match="4 measurements that failed"):
        assert len(read_log(tmp_path / "log")) == 36 * 4
