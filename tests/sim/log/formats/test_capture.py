import json
from decimal import Decimal
from functools import cache

import numpy as np
import pytest

from estimators import sync
from scenarios import load_scenario
from sim import Clock, simulate
from sim.log import InputError, Site, TicklocWarning, link_view, read_log, write_log
from sim.protocols import ptp
from tests import captures
from tests.captures import DELAY, START, dissected, pcap, tshark
from tests.helpers import one_tag, pair
from tests.real.sites import data

STATED = (
    "fu.preciseorigintimestamp",
    "pdrs.requestreceipttimestamp",
    "pdfu.responseorigintimestamp",
    "dr.receivetimestamp",
)
FIELDS = [f"ptp.v2.{name}.{part}" for name in STATED for part in ("seconds", "nanoseconds")]
KINDS = {"0x00": "sync", "0x01": "delay_req", "0x02": "pdelay_req", "0x03": "pdelay_resp", "0x08": "follow_up"}
KINDS |= {"0x09": "delay_resp", "0x0a": "pdelay_resp_follow_up", "0x0b": "announce"}


def by_wireshark(path):
    """Each packet's `kind`, `time`, the `stamp` that it states, and its `correction`, in exact seconds."""
    corrections = ("ptp.v2.correction.ns", "ptp.v2.correction.subns")
    about = ("frame.time_epoch", "frame.interface_name", "ptp.v2.messagetype", "ptp.v2.sequenceid", "_ws.malformed")
    rows = dissected(path, *about, *corrections, *FIELDS)
    assert rows["_ws.malformed"].isna().all()
    parts = rows[FIELDS].fillna("0").map(Decimal).to_numpy()
    whole, rest = (rows[name].map(Decimal) for name in corrections)
    return rows.assign(
        kind=rows["ptp.v2.messagetype"].map(KINDS),
        time=rows["frame.time_epoch"].map(Decimal),
        stamp=(parts[:, 0::2] + parts[:, 1::2] / 10**9).sum(axis=1),
        correction=(whole.where(whole < 2**47, whole - 2 ** int(whole.max()).bit_length()) + rest) / 10**9,
    )


def test_a_real_capture_has_wiresharks_stamps_and_can_be_synchronised(cli):
    path = data("sync/gptp.pcap")
    rows, links = by_wireshark(path), link_view(read_log(path))
    seen, ours = dict(list(rows.groupby("kind"))), dict(list(links.groupby("kind")))
    assert (len(ours["sync"]), len(ours["pdelay_req"]), rows["correction"].any()) == (55, 6, False)
    for kind, side, source, column in [
        ("sync", "sent", "follow_up", "stamp"),
        ("sync", "heard", "sync", "time"),
        ("pdelay_req", "sent", "pdelay_req", "time"),
        ("pdelay_req", "heard", "pdelay_resp", "stamp"),
        ("pdelay_resp", "sent", "pdelay_resp_follow_up", "stamp"),
        ("pdelay_resp", "heard", "pdelay_resp", "time"),
    ]:
        assert ours[kind][side].tolist() == seen[source][column].tolist()
    assert "Clocks against 112233.fffe.445566" in cli("sync", path)[0]


@cache
def gptp_run():
    scenario = load_scenario("gptp", {"duration": 6, "layout.tags": 3, "clock.origin": START})
    return scenario.simulate(payloads=True)


def test_wireshark_finds_the_stamps_of_gptp_in_its_frames(tmp_path):
    run = gptp_run()
    write_log(run.log, tmp_path / "log.pcapng", run.site)
    rows, log = by_wireshark(tmp_path / "log.pcapng"), run.log
    seconds = log["ticks"].astype(object).map(Decimal) / 125_000_000
    assert rows["kind"].tolist() == log["kind"].tolist()
    assert rows["frame.interface_name"].tolist() == log["node"].tolist()
    assert rows["time"].tolist() == seconds.tolist()

    def stamps(node, event, kind):
        return seconds[(log["node"] == node) & (log["event"] == event) & (log["kind"] == kind)].tolist()

    def stated(node, kind):
        return rows[(log["node"] == node) & (log["event"] == "tx") & (log["kind"] == kind)]

    assert stated("A1", "follow_up")["stamp"].tolist() == stamps("A1", "tx", "sync")
    assert stated("T3", "pdelay_resp")["stamp"].tolist() == stamps("T3", "rx", "pdelay_req")
    assert stated("T3", "pdelay_resp_follow_up")["stamp"].tolist() == stamps("T3", "tx", "pdelay_resp")
    # Two bridges on, the origin is still the grandmaster's, and the correction is the time since.
    relayed = stated("T2", "follow_up")
    assert set(relayed["stamp"]) <= set(stamps("A1", "tx", "sync"))
    payloads = [json.loads(text)["correction"] for text in log["payload"][relayed.index]]
    assert relayed["correction"].astype(float).tolist() == pytest.approx(payloads, abs=1e-13)
    assert 0.01 <= min(payloads) < max(payloads) < 0.021


@pytest.mark.parametrize("node", ["T1", "T2", "T3"])
def test_the_frames_alone_of_one_simulated_node_give_its_true_clock(tmp_path, node):
    run = gptp_run()
    write_log(run.log, tmp_path / "log.pcapng", run.site)
    tshark("-r", tmp_path / "log.pcapng", "-Y", f'frame.interface_name=="{node}"', "-w", tmp_path / "own.pcapng")
    found = sync(tmp_path / "own.pcapng")
    own = found.to_frame().query("node == @node")
    assert (found.reference, len(own) > 30) == ("A1", True)
    assert any("moved to that time" in note for note in found.warnings) == (node != "T1")
    expected = run.truth.clock_error(node, run.truth.true_time(own["time"]))
    # Each hop rounds the time that it passes on to a tick.
    assert np.abs(own["offset"].astype(float) - expected).max() < 8e-9 * int(node[1])


@pytest.mark.parametrize("payloads", [True, False])
def test_ptp_keeps_its_fractions_of_a_nanosecond_in_plain_pcap(tmp_path, payloads):
    graph = pair(300, a={"clock": Clock(origin=START, offset=0.3, skew=1 + 2e-5)})
    idle = {"proportional": 0, "integral": 0, "step_above": 9}
    run = simulate(graph, ptp, 10.5, clock=Clock(origin=START), options=idle, payloads=payloads)
    write_log(run.log, tmp_path / "log.pcapng")
    assert by_wireshark(tmp_path / "log.pcapng")["kind"].tolist() == run.log["kind"].tolist()
    tshark(
        "-r", tmp_path / "log.pcapng", "-Y", 'frame.interface_name=="a"', "-F", "nsecpcap", "-w", tmp_path / "a.pcap"
    )
    found, logged = (link_view(log).query("kind == 'delay_req'") for log in (read_log(tmp_path / "a.pcap"), run.log))
    assert np.abs((found["heard"].array - logged["heard"].array).astype(float)).max() < 2e-14
    last = sync(tmp_path / "a.pcap").to_frame().iloc[-1]
    assert last["offset"] == pytest.approx(0.3 + 2e-5 * (last["time"] - START), abs=1e-9)


def test_other_messages_show_their_kind_id_and_stamp(tmp_path):
    run = one_tag(clock={"origin": START})
    write_log(run.log, tmp_path / "log.pcapng")
    rows = dissected(tmp_path / "log.pcapng", "frame.comment", "data.data", "_ws.malformed")
    assert rows["_ws.malformed"].isna().all()
    assert [Decimal(json.loads(text)["time"]) for text in rows["frame.comment"]] == run.log["time"].tolist()
    assert bytes.fromhex(rows["data.data"][0]).startswith(b"forward 0 from A to T")


def check_clock(path, tolerance, site=None):
    found = sync(path, site)
    clock = found.to_frame()
    expected = 1_234_567e-9 + 40e-6 * (clock["time"] - START)
    assert np.abs(clock["offset"] - expected).max() < tolerance
    assert found.delays()["delay"].item() == pytest.approx(DELAY * 1e-9, abs=tolerance)
    return found


@pytest.mark.parametrize("two_step", [True, False])
@pytest.mark.parametrize("carrier", ["ethernet", "vlan", "udp4", "udp6", "raw"])
def test_corrections_are_taken_off_both_ways(tmp_path, carrier, two_step):
    (path := tmp_path / "a.pcap").write_bytes(pcap(captures.end_to_end(two_step), carrier, "<>"[two_step]))
    assert all("rounded to 1e-09 s" in note for note in check_clock(path, 1e-9).warnings)


def test_wireshark_agrees_that_those_captures_are_ptp_and_they_read_alike_as_pcapng(tmp_path):
    (path := tmp_path / "a.pcap").write_bytes(pcap(captures.end_to_end(), "udp6"))
    answers = by_wireshark(path).query("kind == 'delay_resp'")
    heard = link_view(read_log(path)).query("kind == 'delay_req'")["heard"]
    assert heard.tolist() == (answers["stamp"] - answers["correction"]).tolist()
    tshark("-r", path, "-w", tmp_path / "a.pcapng")
    assert read_log(tmp_path / "a.pcapng").equals(read_log(path))


@pytest.mark.parametrize(("gptp", "two_step"), [(True, True), (False, True), (False, False)])
def test_behind_a_bridge_the_clock_is_held_against_the_grandmasters(tmp_path, gptp, two_step):
    (path := tmp_path / "a.pcap").write_bytes(pcap(captures.behind_a_bridge(gptp, two_step)))
    # A peer that states only its turnaround does not tell its rate: 70 ppm of 100 µs, halved.
    assert "moved to that time" in check_clock(path, 1e-9 if two_step else 5e-9).warnings[0]


def test_a_capture_with_two_slaves_needs_the_site_to_say_where_it_was_taken(tmp_path):
    (path := tmp_path / "a.pcap").write_bytes(pcap(captures.end_to_end(slaves=(captures.SLAVE, captures.OTHER))))
    with pytest.raises(InputError, match=r"040000.fffe.000004, 080000.fffe.000008.*captured_at"):
        read_log(path)
    check_clock(path, 1e-9, Site(speed=2e8, reference="020000.fffe.000002", captured_at="040000.fffe.000004"))


def test_a_capture_at_the_master_is_not_passed_off_as_the_slaves_clock(tmp_path):
    packets = []
    for number, time in enumerate(range(START * 10**9, (START + 5) * 10**9, 10**9)):
        answer = captures.message("delay_resp", captures.MASTER, number, time + 10**8, asker=captures.SLAVE)
        packets += [(time - 900, captures.message("sync", captures.MASTER, number, time))]
        packets += [(time + 10**8 + 900, captures.message("delay_req", captures.SLAVE, number)), (time + 10**8, answer)]
    (tmp_path / "a.pcap").write_bytes(pcap(packets))
    with pytest.warns(TicklocWarning, match="was not taken at 040000"):
        read_log(tmp_path / "a.pcap")


@pytest.mark.parametrize(
    ("packets", "cause"),
    [
        ([packet for packet in captures.end_to_end() for _ in "12"], "in the capture twice"),
        (captures.end_to_end(slaves=()), "no Delay_Req or Pdelay_Req"),
        ([(0, bytes(50))], "1 packet, and no message of PTP"),
    ],
)
def test_a_capture_that_cannot_give_a_clock_says_why(tmp_path, packets, cause):
    (tmp_path / "a.pcap").write_bytes(pcap(packets))
    with pytest.raises(InputError, match=cause):
        read_log(tmp_path / "a.pcap")


def test_a_capture_that_was_stopped_within_a_packet_keeps_the_rest(tmp_path):
    (tmp_path / "a.pcap").write_bytes(pcap(captures.end_to_end())[:-7])
    with pytest.warns(TicklocWarning, match="ends within a packet"):
        assert len(read_log(tmp_path / "a.pcap")) == 2 * (24 + 23)


@pytest.mark.parametrize("protocol", ["ptp", "gptp"])
def test_wireshark_follows_an_election(protocol, tmp_path):
    options = {"elect": True, "period": 0.5, "priorities": {"T2": 7}}
    keys = {"protocol": protocol, "duration": 16, "layout.tags": 2, "clock.origin": START, "options": options}
    run = load_scenario("gptp", keys | {"events": [{"at": 8, "action": "off", "nodes": "T2"}]}).simulate(payloads=True)
    write_log(run.log, tmp_path / "log.pcapng", run.site)
    assert by_wireshark(tmp_path / "log.pcapng")["kind"].tolist() == run.log["kind"].tolist()
    fields = [f"ptp.v2.an.{own}" for own in ("priority1", "priority2", "localstepsremoved", "grandmasterclockidentity")]
    rows = dissected(tmp_path / "log.pcapng", *fields, "ptp.v2.clockidentity", "ptp.v2.an.pathsequence")
    rows = rows[(run.log["kind"] == "announce") & (run.log["event"] == "tx")].assign(node=run.log["node"])
    identities = rows.groupby("node", observed=True)["ptp.v2.clockidentity"].first()
    relayed = rows[(rows["node"] == "T1") & (rows[fields[0]] == "7")].iloc[0]
    assert relayed[fields].tolist() == ["7", "3", "1", identities["T2"]]
    assert relayed["ptp.v2.an.pathsequence"].startswith(identities["T2"])
    assert rows[fields].iloc[-1].tolist() == ["128", "0", "0", identities["A1"]]
