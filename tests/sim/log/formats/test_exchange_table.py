import pytest

from estimators import exchange_ranges
from sim.log import InputError, Site, TicklocWarning, link_view, read_log

TABLE = {
    "unit": "us",
    "messages": [
        {"kind": "poll", "sender": {"name": "tag"}, "receiver": "anchor", "tx": "t1", "rx": "t2"},
        {"kind": "reply", "sender": "anchor", "receiver": {"name": "tag"}, "tx": "t3", "rx": "t4"},
    ],
}
SITE = Site(speed=300, reference="tag", table=TABLE)


def test_a_table_becomes_a_log_in_which_a_repeated_poll_is_one_broadcast(tmp_path):
    (tmp_path / "t.csv").write_text(
        "Anchor;T1;T2;T3;T4\n1;0;150;1000;950,5\n2;0;70;2000;\n1;0;150;1000;950,5\nmean;1\n"
    )
    view = link_view(read_log(tmp_path / "t.csv", SITE))
    assert view[["message", "sender", "receiver"]].to_numpy().tolist() == [
        [0, "tag", "1"],
        [0, "tag", "2"],
        [1, "1", "tag"],
    ]
    assert view["heard"].astype(float).tolist() == pytest.approx([150e-6, 70e-6, 950.5e-6])


def test_a_missing_column_is_named(tmp_path):
    (tmp_path / "t.csv").write_text("anchor,t1,t2,t3\n1,0,150,1000\n")
    with pytest.raises(InputError, match="no header row has the column 't4'"):
        read_log(tmp_path / "t.csv", SITE)


def test_case_2_rawstats_across_the_end_of_an_ntp_era(tmp_path):
    extras = "0 4 4 1 6 -20 0.000000 0.001 GPS 0 0"
    (tmp_path / "rawstats").write_text(
        f"64730 23296.011 192.0.2.1 192.0.2.9 4294967295.990 0.005 0.006 0.011 {extras} 0\n"
        f"64730 23360.000 192.0.2.1 192.0.2.9 63.990 99.005 99.006 64.011 {extras} 400\n"
    )
    with pytest.warns(TicklocWarning, match="1 packets that the daemon discarded"):
        log = read_log(tmp_path / "rawstats")
    found = exchange_ranges(log, Site(speed=2e8, reference="192.0.2.1"))
    assert found[["offset", "round_trip"]].to_numpy().tolist() == [pytest.approx([0.005, 0.020], abs=1e-12)]
