"""What real PTP networks and capturing hosts do. In each, the slave's clock is right and the delay is 5 µs."""

import random
import struct

import pytest

from estimators import sync
from sim.log import InputError
from tests.captures import MASTER, OTHER, SLAVE, START, message, pcap

SECOND, DELAY = 10**9, 5000


def network(count=60, period=SECOND, delay=DELAY, asymmetry=0, ahead=lambda number: 0, every=1, master=MASTER):
    """Times, with one-step Syncs and end-to-end requests. The master's time is so far `ahead`."""
    noise, packets = random.Random(1), []
    for number in range(count):
        sent = START * SECOND + number * period
        asked, lead = sent + period // 2, ahead(number)
        packets.append(
            (sent + delay + asymmetry + round(noise.gauss(0, 20)), message("sync", master, number, sent + lead))
        )
        if number % every == 0:
            came = asked + delay - asymmetry + lead + round(noise.gauss(0, 20))
            packets.append((asked, message("delay_req", SLAVE, number, 0, -asymmetry)))
            packets.append((asked + 2 * delay + 999, message("delay_resp", master, number, came, -asymmetry, SLAVE)))
    return sorted(packets)


def peers(flagged=True, asymmetry=0, gptp=False, echoes=True):
    noise, packets = random.Random(1), []
    for number in range(60):
        sent = START * SECOND + number * SECOND
        asked, down = sent + SECOND // 2, DELAY + asymmetry
        came, left, keys = asked + DELAY - asymmetry, asked + 10**6, {"gptp": gptp}
        packets += [
            (sent + down + round(noise.gauss(0, 20)), message("sync", MASTER, number, two_step=flagged, **keys)),
            *[(sent + 90_000, message("follow_up", MASTER, number, sent, **keys))] * (number != 7),
            (asked, message("pdelay_req", SLAVE, number, 0, -asymmetry, **keys)),
            (
                left + down + round(noise.gauss(0, 20)),
                message("pdelay_resp", MASTER, number, came, 0, SLAVE, flagged, gptp),
            ),
            (left + 90_000, message("pdelay_fu", MASTER, number, left, -asymmetry * echoes, SLAVE, **keys)),
        ]
    return packets


@pytest.fixture
def synced(tmp_path):
    def read(content, delay=DELAY, offset=0):
        (tmp_path / "capture").write_bytes(content)
        found = sync(tmp_path / "capture")
        if delay:
            slave = found.to_frame().query("node.str.endswith('04')")
            assert float(slave["offset"].median()) == pytest.approx(offset, abs=2e-8)
            assert found.delays()["delay"].min() == pytest.approx(delay / SECOND, abs=2e-8)
        return " ".join(found.warnings)

    return read


@pytest.mark.parametrize(
    "packets",
    [network(asymmetry=1000), peers(asymmetry=1000), peers(asymmetry=1000, gptp=True, echoes=False)],
    ids=["end to end", "peer to peer", "not echoed"],
)
def test_a_slaves_delay_asymmetry_is_applied_both_ways(synced, packets):
    assert "delayAsymmetry of 1000 ns" in synced(pcap(packets))


@pytest.mark.parametrize("gptp", [False, True])
def test_follow_ups_count_without_the_two_step_flag(synced, gptp):
    assert synced(pcap(peers(flagged=False, gptp=gptp))) == ""


def test_an_answer_may_come_after_many_more_requests(synced):
    assert synced(pcap(network(300, SECOND // 128, 200_000_000)), 200_000_000) == ""


def test_a_slave_that_restarts_its_numbers_within_seconds_is_followed(synced):
    packets = network(96, SECOND // 16)
    again = [(time, data[:30] + (int.from_bytes(data[30:32]) % 20).to_bytes(2) + data[32:]) for time, data in packets]
    assert synced(pcap(again)) == ""


@pytest.mark.parametrize(("ahead", "is_moved"), [(37, True), (0, False)])
def test_a_master_in_tai_is_put_in_utc_only_if_the_capture_is(synced, ahead, is_moved):
    announce = bytearray(message("sync", MASTER, 0) + struct.pack(">h18x", 37))
    announce[0], announce[7] = 0xB, 0x0C
    packets = [(START * SECOND, bytes(announce)), *network(ahead=lambda number: ahead * SECOND)]
    assert ("announces TAI, 37 s ahead" in synced(pcap(packets))) == is_moved


@pytest.mark.parametrize("lead", [-37, -1, 37])
def test_outgoing_packets_on_another_clock_draw_a_warning(synced, lead):
    packets = [(time + lead * SECOND * (data[0] == 1), data) for time, data in network()]
    assert "the card's stamps and outgoing ones the system's" in synced(pcap(packets), delay=None)


@pytest.mark.parametrize("every", [2, 4])
def test_frequent_steps_are_named_and_changes_of_route_are_not_taken_for_them(synced, every):
    def steps(number):
        return round(random.Random(number // 6).gauss(0, 0.15) * SECOND)

    assert "steps" in synced(pcap(network(70, ahead=steps, every=every)), delay=None)
    rerouted = [
        (time + abs(steps(time // SECOND)) // 100 * (data[0] == 0), data) for time, data in network(70, every=every)
    ]
    assert "steps" not in synced(pcap(rerouted), delay=None)


def block(kind, body):
    size = struct.pack("<I", len(body := body + bytes(-len(body) % 4)) + 12)
    return struct.pack("<I", kind) + size + body + size


def section(packets, digits=9, snap=999, name=b"eth0"):
    """A pcapng section. A packet's third entry is the address of its other end."""
    options = struct.pack("<HH4sHHB7x", 2, 4, name, 9, 1, digits)
    content = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<HHI", 1, 0, snap) + options
    )
    for time, data, *peer in packets:
        ends = (b"".join(peer).ljust(6), b"slave!")
        frame = b"".join(ends if data[0] == 1 else ends[::-1]) + b"\x88\xf7" + data
        count = divmod(time * 10**digits // SECOND, 2**32)
        content += block(6, struct.pack("<5I", 0, *count, len(frame[:snap]), len(frame)) + frame[:snap])
    return content


def test_unicast_masters_with_the_same_numbers_are_told_apart_by_address(synced):
    far = network(59, delay=300_000_000, master=OTHER)
    synced(section(sorted([*((*own, b"near") for own in network()), *((*own, b"far") for own in far)])))


def test_the_corners_of_pcapng(synced):
    packets = network()
    assert synced(section(packets, digits=10)) == synced(section(packets[:90]) + section(packets[90:])) == ""
    with pytest.raises(InputError, match="on 2 interfaces"):
        synced(section(packets[:90]) + section(packets[90:], name=b"eth1"))
    with pytest.raises(InputError, match="60 PTP messages cut short by the snap length"):
        synced(section(packets, snap=64))
    with pytest.raises(InputError, match="snap length"):
        synced(section(packets, snap=12))
