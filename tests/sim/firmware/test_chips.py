"""Both chips at their registers, against their manuals and the standard's timings."""

import math

import pytest

from sim import Channel, Clock, Radio, network
from sim.firmware.chips.chip import RESET, SELECT, WAKE_UP
from tests.firmware import (
    AFFREJ,
    ANTENNA,
    EXACT,
    HPDWARN,
    PREAMBLE,
    RXFCE,
    RXFCG,
    RXOVRR,
    RXPHE,
    RXPTO,
    RXRFTO,
    SFDTO,
    SYMBOL,
    TICK,
    TXFRS,
    UUS,
    Bus,
    airtime,
    on_chips,
)
from tests.helpers import LIGHT, pair

both = pytest.mark.parametrize("name", ["dw1000", "dw3000"])
# A data frame in PAN 0xDECA, from 1 to 2.
FRAME = bytes.fromhex("41 88 07 cade 0200 0100 3100")
MICRO = 1e-6


def sender(frame=FRAME, after=100e-6, count=1, gap=400e-6):
    def send(bus):
        yield bus.node.sleep(after)
        for number in range(count):
            bus.send(frame[:2] + bytes([frame[2] + number]) + frame[3:])
            yield bus.node.sleep(gap)

    return send


def now(bus):
    return float(bus.node.now)


def delayed(bus, seconds):
    bus.put("DX_TIME", round(seconds / TICK) >> 8)


@both
def test_a_frame_arrives_with_its_checksum_and_the_logs_stamps(name):
    stamps = {}

    def tag(bus):
        assert bus.get("DEV_ID") == {"dw1000": 0xDECA0130, "dw3000": 0xDECA0302}[name]
        yield bus.node.sleep(50e-6)
        # The standard's own example of a checksum.
        bus.send(bytes.fromhex("02006a"))
        yield from bus.wait(TXFRS)
        assert now(bus) == pytest.approx(56e-6 + PREAMBLE + airtime(5), abs=1.5 * MICRO)
        stamps["a"] = bus.get("TX_TIME", 5)

    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert bus.read("RX_BUFFER", 5) == bytes.fromhex("02006a e479")
        assert bus.get("RX_FINFO") & 0x3FF == 5
        stamps["b"] = bus.get("RX_TIME", 5)

    run = on_chips(name, tag, anchor)
    assert (stamps["b"] - stamps["a"]) * TICK * LIGHT == pytest.approx(10, abs=0.005)
    assert dict(zip(run.log["node"], run.log["ticks"], strict=True)) == stamps
    assert not run.warnings


def test_a_dw1000_and_a_dw3000_hear_each_other():
    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert bus.frame == FRAME

    on_chips("dw1000", sender(), anchor, other="dw3000")
    on_chips("dw3000", sender(), anchor, other="dw1000")


@both
def test_antenna_delays_that_are_set_too_short_lengthen_the_time_of_flight(name):
    stamps = []

    def tag(bus):
        bus.put("TX_ANTD", ANTENNA[name] - 52, 2)
        yield from sender()(bus)
        stamps.append(bus.get("TX_TIME", 5))

    def anchor(bus):
        bus.put("RX_ANTD", ANTENNA[name] - 52, 2)
        bus.command("rx")
        yield from bus.wait(RXFCG)
        stamps.append(bus.get("RX_TIME", 5))

    on_chips(name, tag, anchor)
    assert abs(stamps[0] - stamps[1]) * TICK * LIGHT == pytest.approx(10.488, abs=0.005)


@both
def test_a_delayed_frame_drops_nine_bits_and_may_be_filled_after_its_command(name):
    def tag(bus):
        bus.put("DX_TIME", 64_897_600 + 256 >> 8)
        bus.send(bytes(len(FRAME)), "tx_later")
        assert not bus.get("STATUS") & HPDWARN
        bus.put("TX_BUFFER", FRAME)
        yield from bus.wait(TXFRS, 10 * MICRO)
        assert bus.get("TX_TIME", 5) == 64_897_536 + ANTENNA[name]

    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG, 10 * MICRO)
        assert bus.frame == FRAME

    run = on_chips(name, tag, anchor)
    assert run.margins["send"]["a"] == pytest.approx(64_897_536 * TICK - PREAMBLE, abs=0.3 * MICRO)


@both
@pytest.mark.parametrize("is_cancelled", [False, True])
def test_a_late_frame_is_flagged_and_waits_for_the_counter_to_come_round(name, is_cancelled):
    def tag(bus):
        yield bus.node.sleep(1e-3)
        # Its marker is still ahead, but its preamble is not.
        delayed(bus, 1.1e-3)
        bus.send(FRAME, "tx_later")
        bus.put("STATUS", HPDWARN)
        assert bus.get("STATUS") & HPDWARN
        if is_cancelled:
            bus.command("off")
        yield bus.node.sleep(0 if is_cancelled else 8.61)
        assert not bus.get("STATUS") & HPDWARN

    run = on_chips(name, tag, duration=20)
    assert list(run.truth.transmissions["time"]) == pytest.approx(
        [2**40 * TICK + 1.1e-3] * (not is_cancelled), abs=1e-6
    )
    assert run.margins["send"]["a"] == pytest.approx(100e-6 - PREAMBLE, abs=0.3 * MICRO)
    assert "1 delayed send came too late" in run.warnings[0]


@both
def test_a_frame_with_no_time_to_power_up(name):
    def tag(bus):
        delayed(bus, PREAMBLE + 2e-6)
        bus.send(FRAME, "tx_later")
        assert not bus.get("STATUS") & HPDWARN
        assert bus.get("STATUS", 5) >> 34 & 1 if name == "dw1000" else bus.get((0x0F, 0x30)) == 0xD0000

    assert on_chips(name, tag).truth.transmission_count == (name == "dw1000")


@both
@pytest.mark.parametrize("spare", [-2, 2])
def test_the_frame_wait_timeout_must_cover_the_whole_frame(name, spare):
    def tag(bus):
        delayed(bus, 500e-6)
        bus.send(FRAME, "tx_later")

    def anchor(bus):
        timeout = round((500e-6 + airtime(13) - 16e-6) / UUS) + spare
        bus.put("RX_FWTO", timeout, 2)
        bus.configure("timeout")
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | RXRFTO)) == (RXFCG if spare > 0 else RXRFTO)
        assert spare > 0 or now(bus) == pytest.approx(16e-6 + timeout * UUS, abs=MICRO)

    assert on_chips(name, tag, anchor).truth.fates["receiver-off"] == (spare < 0)


@both
@pytest.mark.parametrize(("begins", "outcome"), [(40e-6, RXFCG), (60e-6, RXPTO)])
def test_the_preamble_timeout_counts_one_chunk_more_than_it_is_told(name, begins, outcome):
    def tag(bus):
        delayed(bus, begins + PREAMBLE)
        bus.send(FRAME, "tx_later")

    def anchor(bus):
        bus.put("PRE_TOC", 5, 2)
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | RXPTO)) == outcome
        assert outcome == RXFCG or now(bus) == pytest.approx(16e-6 + 6 * 8 * SYMBOL, abs=MICRO)

    on_chips(name, tag, anchor)


@both
def test_an_sfd_timeout_that_is_shorter_than_the_preamble_loses_the_frame(name):
    def anchor(bus):
        bus.put("SFD_TOC", 65, 2)
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | SFDTO)) == SFDTO

    on_chips(name, sender(), anchor)


@both
@pytest.mark.parametrize(("wait", "is_heard"), [(350, True), (380, False)])
def test_the_receiver_comes_on_for_a_response_after_its_wait(name, wait, is_heard):
    # It must be on by 72 symbols before the response's marker: 40 + 16 + 1.026 × wait < 500 − 73.
    def tag(bus):
        yield bus.node.sleep(50e-6)
        bus.put("ACK_RESP", wait)
        bus.send(FRAME, "tx_rx")
        yield bus.node.sleep(1e-3)
        assert bool(bus.get("STATUS") & RXFCG) == is_heard

    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        delayed(bus, bus.get("RX_TIME", 5) * TICK + 500e-6)
        bus.send(FRAME, "tx_later")

    on_chips(name, tag, anchor)


@both
def test_a_delayed_receiver_misses_what_comes_before_and_flags_a_time_that_has_gone(name):
    def anchor(bus):
        delayed(bus, 400e-6)
        bus.command("rx_later")
        yield from bus.wait(RXFCG)
        assert bus.frame[2] == FRAME[2] + 1
        bus.command("rx_later")
        assert bus.get("STATUS") & HPDWARN

    on_chips(name, sender(count=2), anchor)


@both
def test_the_receiver_stays_off_after_a_frame(name):
    run = on_chips(name, sender(count=3), lambda bus: bus.command("rx"))
    assert list(run.truth.receptions["fate"]) == ["received", "receiver-off", "receiver-off"]


@both
def test_the_interrupt_line_follows_the_mask_and_the_status(name):
    def tag(bus):
        bus.put("MASK", 0)
        yield from sender()(bus)
        assert not bus.chip.is_interrupting
        bus.put("MASK", TXFRS)
        assert bus.chip.is_interrupting
        assert bus.get("STATUS") & 1
        bus.put("STATUS", TXFRS)
        assert not bus.chip.is_interrupting

    on_chips(name, tag)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *[("dw1000", own) for own in (0x4A480022, 0x52880055, 0x4A440055, 0x4A7A0055)],
        *[("dw3000", own) for own in (0x949, 0xA50, 0x94A)],
    ],
)
def test_radios_with_another_channel_code_prf_or_sfd_do_not_hear_each_other_but_a_script_hears_all(name, setting):
    def anchor(bus):
        bus.put("CHAN_CTRL", setting)
        bus.command("rx")
        yield bus.node.sleep(1e-3)
        assert not bus.get("STATUS") & RXFCG

    heard, graph = [], network({"b": (10, 0), "c": (0, 5)}, {"a": (0, 0)})
    run = on_chips(name, sender(), anchor, graph=graph, more={"c": lambda node: node.on(None, heard.append)})
    assert run.truth.fates["other-channel"] == 1
    assert [(own.kind, own.payload) for own in heard] == [("data", FRAME)]


@both
def test_a_chip_takes_a_scripts_bytes_and_says_that_it_cannot_take_anything_else(name):
    def script(node):
        node.send(at=100e-6, payload={"text": 1})
        node.send(at=200e-6, payload=FRAME, to="a")

    def tag(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert bus.frame == FRAME

    assert "only a payload of bytes" in on_chips(name, tag, more={"b": script}).warnings[0]


@both
def test_frames_that_collide_or_are_cut_short_are_errors(name):
    def anchor(bus):
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | RXPHE)) == RXPHE

    def rival(node):
        yield from sender(after=150e-6)(Bus(node, name))

    on_chips(name, sender(), anchor, graph=network({"b": (10, 0), "c": (0, 5)}, {"a": (0, 0)}), more={"c": rival})

    def tag(bus):
        yield from sender(gap=150e-6)(bus)
        bus.command("off")
        yield bus.node.sleep(1e-3)
        assert not bus.get("STATUS") & TXFRS

    def listener(bus):
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | 1 << 16)) == 1 << 16

    on_chips(name, tag, listener)


@both
def test_a_wrong_checksum_from_the_program_fails_the_frame(name):
    def tag(bus):
        yield bus.node.sleep(50e-6)
        bus.load(FRAME)
        if name == "dw3000":
            bus.put("SYS_CFG", 0x18A)
        bus.command(0x03 if name == "dw1000" else "tx")

    def anchor(bus):
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | RXFCE)) == RXFCE

    on_chips(name, tag, anchor)


@both
def test_the_filter_rejects_anothers_frame_and_listens_on_and_the_chip_acknowledges_its_own(name):
    def tag(bus):
        yield from sender(bytes.fromhex("61 88 07 cade 0300 0100 3100"))(bus)
        bus.send(bytes.fromhex("61 88 2a cade 0200 0100 3100"), "tx_rx")
        yield from bus.wait(RXFCG)
        assert bus.frame == bytes.fromhex("02002a")
        turn = (bus.get("RX_TIME", 5) - bus.get("TX_TIME", 5)) * TICK - airtime(13) - PREAMBLE
        assert turn == pytest.approx(13e-6 + 20 * SYMBOL, abs=MICRO)

    def anchor(bus):
        bus.load(b"")
        bus.put("PANADR", 0xDECA0002)
        bus.put("ACK_RESP", 20 << 24)
        bus.put("EVC_CTRL", 1)
        bus.configure("filter", "ack")
        bus.command("rx")
        assert (yield from bus.wait(RXFCG | AFFREJ)) == AFFREJ
        assert (yield from bus.wait(RXFCG | AFFREJ)) == RXFCG
        yield from bus.wait(TXFRS)
        # One good frame, no bad one, and one that was filtered.
        assert bus.read("EVC_FCG", 6) == bytes((1, 0, 0, 0, 1, 0))

    assert list(on_chips(name, tag, anchor).truth.transmissions["kind"]) == ["data", "data", "ack"]


@both
def test_two_buffers_hold_two_frames_and_a_third_overruns(name):
    def anchor(bus):
        bus.configure("again", without="one")
        bus.command("rx")
        yield bus.node.sleep(1.3e-3)
        assert bus.get("STATUS") & RXOVRR
        stamps = []
        for number in range(2):
            assert (yield from bus.wait(RXFCG))
            buffer, time = ("RX_BUFFER", "RX_TIME") if name == "dw1000" else ((0x12 + number, 0), (0x1E, 4))
            if name == "dw3000":
                bus.put((0x1F, 0x0C), 0x18)
                bus.put((0x1F, 0x10), 0xE8 * number)
            assert bus.read(buffer, 3)[2] == FRAME[2] + number
            stamps.append(bus.get(time, 5))
            bus.command(1 << 24 if name == "dw1000" else 0x13)
        assert (stamps[1] - stamps[0]) * TICK == pytest.approx(400e-6, abs=1e-8)
        assert not bus.get("STATUS") & RXFCG
        yield from bus.wait(RXFCG)
        assert bus.read("RX_BUFFER", 3)[2] == FRAME[2] + 3

    on_chips(name, sender(count=4), anchor)


def signed(value, bits):
    return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


@both
@pytest.mark.parametrize("skew", [-17e-6, 8e-6])
def test_the_carrier_gives_the_senders_rate_by_the_drivers_formulas(name, skew):
    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        hertz = signed(bus.get("CAR_INT", 3), 21) * 998.4e6 / 2 / 1024 / 131072
        assert -hertz / 6489.6e6 == pytest.approx(skew, abs=1e-9)
        if name == "dw1000":
            assert signed(bus.get((0x14, 0), 3), 19) / bus.get((0x13, 0)) == pytest.approx(skew, abs=2e-8)
        else:
            assert signed(bus.get((0x0C, 0x20), 2), 13) / 2**26 == pytest.approx(skew, abs=1e-8)

    on_chips(name, sender(), anchor, graph=pair(a={"clock": EXACT.changed(skew=1 + skew)}))


def level_of(bus):
    """By the manuals' formulas, and for the DW1000 a straight line through its figure of the estimate's error."""
    if bus.name == "dw3000":
        power, count, steps = bus.get((0x0C, 0x2C)), bus.get((0x0C, 0x58)), bus.get((3, 0x60)) >> 28
        return 10 * math.log10(power * 2**21 / count**2) + 6 * steps - 121.7
    shown = 10 * math.log10(bus.get((0x12, 6), 2) * 2**17 / (bus.get("RX_FINFO") >> 20) ** 2) - 121.74
    return shown + 1.1667 * max(shown + 88, 0)


@both
@pytest.mark.parametrize(("level", "bias"), [(-61, -0.110), (-72, -0.060), (-77, 0), (-93, 0.081), (None, 0)])
def test_the_level_is_shown_and_biases_a_dw1000s_stamps(name, level, bias):
    stamps = []

    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert level_of(bus) == pytest.approx(level or -77, abs=0.2)
        stamps.append(bus.get("RX_TIME", 5))

    run = on_chips(name, sender(), anchor, radio=level and Radio(tx_power=level + 60))
    assert (stamps[0] - run.log["ticks"][1]) * TICK * LIGHT == pytest.approx(bias * (name == "dw1000"), abs=0.003)


def go_to_sleep(bus, keeps_settings=True, count=0):
    if bus.name == "dw1000":
        bus.put((0x2C, 0), 0x840 * keeps_settings, 2)
        bus.put((0x2C, 6), count << 16 | 0x05 | 8 * bool(count))
        bus.put((0x2C, 2), 2, 1)
        return
    for place, value in ((0x102, count), (0x103, 0)):
        bus.put((0x0A, 0x0C), place)
        bus.put((0x0A, 0x10), value)
        bus.put((0x0A, 4), 0xB0, 1)
    bus.put((0x0A, 0), int(keeps_settings), 2)
    bus.put((0x0A, 0x14), 0x09 | 2 * bool(count), 1)
    bus.put((0x0A, 4), 2, 1)


@both
@pytest.mark.parametrize("keeps_settings", [True, False])
def test_a_sleeping_chip_wakes_only_for_a_long_pulse_on_a_chosen_pin_and_its_counter_starts_again(name, keeps_settings):
    def tag(bus):
        bus.put("PANADR", 0x12345678)
        yield from sender()(bus)
        go_to_sleep(bus, keeps_settings)
        for pin, seconds in ((SELECT, 400e-6), (WAKE_UP, 600e-6), (SELECT, 600e-6)):
            yield bus.node.sleep(0.01)
            assert bus.get("DEV_ID") == 0
            bus.pulse(pin, seconds)
        assert bus.get("DEV_ID") == 0
        yield from bus.wait(1 << 23, 10 * MICRO)
        assert (bus.get("TIME") << 8) * TICK < 11 * MICRO
        assert bus.get("PANADR") == (0x12345678 if keeps_settings else 0xFFFFFFFF)
        assert bus.read("TX_BUFFER", 3) == bytes(3)
        assert not keeps_settings or (bus.get("TX_ANTD", 2) == ANTENNA[name]) == (name == "dw3000")

    on_chips(name, tag, duration=0.1)


@pytest.mark.parametrize(("name", "seconds"), [("dw1000", 3 * 4096 / 12e3 + 3e-3), ("dw3000", 3 * 4096 / 20e3 + 1e-3)])
def test_the_sleep_counter_wakes_the_chip(name, seconds):
    def tag(bus):
        go_to_sleep(bus, count=3)
        yield bus.node.sleep(seconds - 1e-4)
        assert bus.get("DEV_ID") == 0
        yield bus.node.sleep(2e-4)
        assert bus.get("DEV_ID")

    on_chips(name, tag, duration=2)


@both
@pytest.mark.parametrize("by_pin", [True, False])
def test_a_reset_stops_the_receiver_and_forgets_the_settings(name, by_pin):
    def anchor(bus):
        bus.put("PANADR", 1)
        bus.command("rx")
        yield bus.node.sleep(50e-6)
        bus.pulse(RESET, 0) if by_pin else bus.put((0x36, 3) if name == "dw1000" else (0x11, 0), 0, 1)
        assert bus.get("PANADR") == 0xFFFFFFFF
        assert bus.get("EUI", 8) & 0xFFFFFFFF == 7

    assert on_chips(name, sender(), anchor).truth.fates["receiver-off"] == 1


@both
def test_what_is_not_modelled_is_named_by_its_register(name):
    def tag(bus):
        bus.put("TX_POWER", 0x1F1F1F1F)
        yield from sender()(bus)
        bus.put("TX_POWER", 0x1F1F1F1F)
        bus.read("ACC_MEM", 8)
        bus.put("MASK", 1 << 8)
        bus.put((0x1B, 4), 1)

    def anchor(bus):
        yield from sender(after=1e-3)(bus)
        bus.put("TX_POWER", 0x1F1F1F1F)

    warnings = on_chips(name, tag, anchor).warnings
    expected = ["ACC_MEM", "SYS_MASK" if name == "dw1000" else "SYS_ENABLE", "0x1B:04", "TX_POWER"]
    assert [own.partition("register ")[2].rpartition("register ")[2].partition(")")[0] for own in warnings] == expected
    assert [own[:2] for own in warnings] == ["a:", "a:", "a:", "b:"]


def test_a_dw1000_without_its_microcode_has_no_stamps_and_says_so():
    def anchor(bus):
        bus.pulse(RESET, 0)
        bus.put("CHAN_CTRL", 0x4A480055)
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert bus.get("RX_TIME", 5) == 0

    assert "LDELOAD" in on_chips("dw1000", sender(), anchor).warnings[0]


@both
def test_a_command_to_transmit_while_the_receiver_is_on(name):
    """A DW1000 sends once the receiver has timed out, which Decawave's clear channel assessment relies on."""

    def tag(bus):
        bus.put("PRE_TOC", 3, 2)
        bus.command("rx")
        bus.send(FRAME)

    run = on_chips(name, tag)
    if name == "dw1000":
        assert run.truth.transmissions["time"][0] == pytest.approx(22e-6 + 32 * SYMBOL + PREAMBLE, abs=MICRO)
    else:
        assert not run.truth.transmission_count
        assert "the receiver was on" in run.warnings[0]


def test_a_dw3000_sends_only_on_a_clear_channel_if_asked_to():
    def anchor(bus):
        for clear_at in (150e-6, 400e-6):
            yield bus.node.sleep_until(clear_at)
            bus.send(FRAME, 0x0B)
            assert bus.get("STATUS", 6) >> 44 & 1

    assert list(on_chips("dw3000", sender(), anchor).truth.transmissions["sender"]) == ["a", "b"]


def test_a_dw3000_takes_masked_writes_and_times_that_count_from_a_stamp():
    def tag(bus):
        bus.put("PANADR", 0x12345678)
        bus.chip.write(bytes((0xC0, 0x0C << 2 | 2)) + bytes.fromhex("0fff 8000"))
        assert bus.get("PANADR") == 0x12345688
        yield from sender()(bus)
        first = bus.get("TX_TIME", 5)
        delayed(bus, 1e-3)
        bus.command(0x05)
        yield bus.node.sleep(1e-3)
        assert (bus.get("TX_TIME", 5) - first - 16385) * TICK == pytest.approx(1e-3, abs=10e-9)

    on_chips("dw3000", tag)


@pytest.mark.parametrize("key", [5, 6])
def test_a_dw3000s_sts_lengthens_the_frame_and_is_good_only_with_the_same_key_and_count(key):
    def with_sts(bus, key):
        bus.put("SYS_CFG", 0x1188)
        bus.put((2, 0x0C), key)
        bus.put((2, 4), 1, 1)

    def tag(bus):
        with_sts(bus, 5)
        yield from sender(count=4)(bus)

    def anchor(bus):
        with_sts(bus, key)
        qualities = []
        for pause in (0, 0, 400e-6):
            yield bus.node.sleep(pause)
            bus.command("rx")
            yield from bus.wait(RXFCG)
            qualities.append(bus.get((2, 8), 2))
        # The third frame was slept through, so the counts differ from then on.
        assert qualities == ([64, 64, 0] if key == 5 else [0, 0, 0])

    run = on_chips("dw3000", tag, anchor)
    assert run.truth.transmissions["airtime"][0] == pytest.approx(airtime(13) + 66 * UUS)


def test_a_clock_without_a_counter_serves_too():
    def anchor(bus):
        bus.command("rx")
        yield from bus.wait(RXFCG)
        assert bus.get("RX_TIME", 5) * TICK == pytest.approx(106e-6 + PREAMBLE, abs=MICRO)

    on_chips("dw1000", sender(), anchor, clock=Clock(), channel=Channel())
