"""Programs in their processes: their time, their idling, their tasks and their ends."""

import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from sim import Clock, Fault, Firmware, Phy, ScriptError, network, simulate
from sim.firmware.program import Program
from sim.log import InputError
from tests.firmware import airtime, built, printed
from tests.helpers import pair, program

SOURCE = Path(__file__).with_name("programs") / "cases.c"
FRAME = bytes.fromhex("41 88 07 cade ffff 0100 3100")


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    return built(tmp_path_factory.mktemp("cases"), SOURCE.read_text(), "cases.c", radio=True)


def case(path, name, duration=1.0, board=None, **keys):
    return printed(path, duration, board={"options": {name: True}} | (board or {}), **keys)


def sends_at(*times):
    """Frames that end at these times."""

    def script(node):
        for own in times:
            node.send(at=own - airtime(13), payload=FRAME, shape=Phy(standard="uwb").shape(13))

    return script


def line_of(text):
    return next(number for number, line in enumerate(SOURCE.read_text().splitlines(), 1) if text in line)


@pytest.fixture
def requests(monkeypatch):
    """Every request that programs make."""
    made, real = [], Program.request
    monkeypatch.setattr(Program, "request", lambda self: made.append(own := real(self)) or own)
    return made


def test_a_program_sees_only_simulated_time_on_its_own_clock(cases):
    lines = case(cases, "clocks", 200, clock=Clock(skew=1.001), ideal_reference=False)
    assert [line for _, line in lines] == ["100 100000 100250", "no end"]
    assert lines[0][0] == pytest.approx(100.25 / 1.001, abs=1e-5)


def test_the_bus_the_processor_and_the_serial_port_take_time(cases):
    def spans(**board):
        times = [time for time, _ in case(cases, "timing", board=board)]
        return times[1] - times[0], times[2] - times[1]

    bus, work = spans(spi_rate=1e6, spi_latency=20e-6)
    assert bus == pytest.approx(20e-6 + 101 * 8e-6, abs=1e-6)
    assert spans(cpu_rate=16e6)[1] == pytest.approx(4 * work, rel=1e-3)
    assert spans(spi_rate=1e6, spi_latency=20e-6, baud=9600)[0] - bus == pytest.approx(40 / 9600, abs=1e-6)


@pytest.mark.parametrize("name", ["empty_loop", "goto_loop", "flag_loop", "polling"])
def test_a_loop_that_only_waits_costs_nothing(cases, requests, name):
    case(cases, name, 1e6)
    assert len(requests) < 40


@pytest.mark.parametrize("name", ["counting_loop", "heap_loop", "random_loop"])
def test_a_loop_that_works_is_not_taken_for_idle(cases, name):
    assert [line for _, line in case(cases, name)] == ["done"]


def test_a_loop_that_counts_for_ever_cannot_hang_the_run(cases):
    assert case(cases, "endless_count", 0.5) == []


@pytest.mark.parametrize("arrival", [0.01, 0.0100037, 0.0100071, 0.0200113])
def test_skipping_gives_the_very_time_that_polling_does(cases, requests, arrival):
    skipped = case(cases, "polling", 0.03, other=sends_at(arrival))
    few = len(requests)
    # The same loop, with a counter in it that changes.
    assert printed(cases, 0.03, sends_at(arrival), board={"options": {"polling": 1, "step": 1}}) == skipped
    assert len(requests) > 3 * few
    assert arrival < skipped[0][0] < arrival + 20e-6


def test_a_loop_on_a_clock_wakes_at_each_of_its_steps(cases):
    assert case(cases, "clock_loop")[0][0] == pytest.approx(0.25, abs=2e-6)


def test_an_interrupt_comes_after_its_latency_or_once_it_is_enabled_again(cases):
    lines = case(cases, "interrupts", other=sends_at(0.01, 0.025), board={"interrupt_latency": 30e-6})
    assert [line for _, line in lines] == ["handler", "woken", "enabling", "handler"]
    assert lines[0][0] == pytest.approx(0.01 + 30e-6, abs=1e-6)
    assert lines[3][0] - lines[2][0] == pytest.approx(30e-6, abs=2e-6)


def test_an_interrupt_breaks_into_work_on_time(cases):
    lines = case(cases, "busy_interrupts", 0.02, other=sends_at(0.01))
    assert 0.01 + 2e-6 < lines[0][0] < 0.01 + 13e-6


def test_freertos_tasks_timers_and_semaphores(cases):
    lines = [(round(time * 1e3), line) for time, line in case(cases, "rtos", 0.026)]
    # The busy task of low priority holds up nobody.
    assert lines == [
        (7, "timer"),
        (10, "given"),
        (10, "taken"),
        (14, "timer"),
        (20, "given"),
        (20, "taken"),
        (21, "timer"),
    ]


@pytest.mark.parametrize(
    ("name", "cause", "text"),
    [
        ("null", "a bad memory access", "*nothing = 1"),
        ("division", "a division by zero", "1000 / zero"),
        ("wild_call", "a bad memory access", "nowhere()"),
        ("recursion", "a bad memory access", "static int deeper"),
        ("assertion", "Assertion .*zero == 1.* failed", "assert(zero"),
        ("exit", "exited with status 3", "exit(3)"),
    ],
)
def test_a_crash_names_the_node_the_time_and_the_line(cases, name, cause, text):
    with pytest.raises(ScriptError, match=rf"node a at true time 0\.5[01]\d* s: cases .*{cause}") as caught:
        case(cases, name)
    assert str(caught.value).endswith(f"(at cases.c:{line_of(text)})")
    assert list(caught.value.run.console["line"]) == ["before"]


def test_a_crash_after_the_runs_end_is_none(cases):
    assert case(cases, "null", 0.4) == []


def test_a_program_that_blocks_in_the_real_world_is_stopped(cases):
    with pytest.raises(ScriptError, match=rf"silent for 0.3 s of real time.*cases.c:{line_of('pause()')}"):
        case(cases, "blocked", board={"patience": 0.3})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "report", "text"),
    [("overflow", "AddressSanitizer: global-buffer-overflow", "memset(small"), ("index", "out of bounds", "small[4 +")],
)
def test_a_sanitizers_report_is_a_script_error(tmp_path, name, report, text):
    path = built(tmp_path, SOURCE.read_text(), "cases.c", radio=True, sanitize=True)
    with pytest.raises(ScriptError, match=rf"node a at true time 0\.5.*{report}.*\(at cases.c:{line_of(text)}\)"):
        case(path, name)
    assert len(case(path, "polling", 1e6, other=sends_at(0.01))) == 1


@pytest.mark.slow
def test_clang_builds_the_same_behaviour(tmp_path, monkeypatch, requests):
    monkeypatch.setenv("CC", program("clang"))
    path = built(tmp_path, SOURCE.read_text(), "cases.c", radio=True)
    for name in ("empty_loop", "goto_loop", "flag_loop", "polling"):
        case(path, name, 1e6)
    assert len(requests) < 100
    assert [line for _, line in case(path, "heap_loop")] == ["done"]
    assert case(path, "widths")[0][1] == WIDTHS
    with pytest.raises(ScriptError, match=f"cases.c:{line_of('1000 / zero')}"):
        case(path, "division")


WIDTHS = "4 8 16 32 -5 4294967295 1 8"


def test_a_long_has_32_bits_as_on_a_microcontroller(cases):
    assert case(cases, "widths")[0][1] == WIDTHS


def test_each_node_has_its_address_name_and_random_bits_which_repeat_with_the_seed(cases):
    graph = network({"A": (0, 0), "B": (5, 0)}, {"T": (1, 1)})

    def lines(seed):
        run = simulate(graph, Firmware(cases, addresses={"B": 0x1234}), 1, options={"identity": 1}, seed=seed)
        return [line.split() for line in run.console["line"]]

    assert [own[:2] for own in lines(1)] == [["A", "1"], ["B", "4660"], ["T", "3"]]
    assert lines(1) == lines(1)
    assert len({own[2] for own in lines(1) + lines(2)}) == 6


def running(path):
    found = []
    for link in Path("/proc").glob("[0-9]*/exe"):
        with suppress(OSError):
            found += [link] * (link.readlink() == path)
    return found


def test_a_restart_starts_the_program_afresh_and_no_process_outlives_a_run(cases):
    def counts(node):
        yield node.sleep(0.7)
        assert len(running(cases)) == 1
        raise RuntimeError("another script fails")

    with pytest.raises(ScriptError, match="another script fails") as caught:
        case(cases, "identity", other=counts, faults=[Fault("restart", "a", seconds=0.5)])
    assert list(caught.value.run.console["true_time"]) == pytest.approx([0, 0.5], abs=1e-4)
    assert not running(cases)


@pytest.mark.slow
def test_no_process_outlives_a_run_that_is_killed(cases):
    script = f"sim.Firmware({str(cases)!r}, options=dict(blocked=1))"
    code = f"import sim, tests.helpers; sim.simulate(tests.helpers.pair(), {script}, 1)"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parents[3]) as process:
        while len(running(cases)) < 2 and process.poll() is None:
            time.sleep(0.05)
        time.sleep(0.3)
        assert process.poll() is None
        process.send_signal(signal.SIGKILL)
    deadline = time.monotonic() + 10
    while running(cases) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not running(cases)


def test_a_program_that_is_run_by_hand_says_what_it_is(cases):
    done = subprocess.run([cases], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "firmware for tickloc" in done.stderr


def test_what_cannot_run_is_refused_with_its_cause(cases, tmp_path):
    with pytest.raises(InputError, match="there is no program"):
        Firmware(tmp_path / "absent")
    with pytest.raises(InputError, match="cases has no option 'pollling'"):
        Firmware(cases, options={"pollling": 1})
    (tmp_path / "board.hex").write_text(":00000001FF\n")
    (tmp_path / "chatty").write_text("#!/bin/sh\necho this is some other program\n")
    (tmp_path / "chatty").chmod(0o755)
    for script, keys, cause in (
        (Firmware(tmp_path / "board.hex"), {}, "no program that this computer can run"),
        (Firmware(tmp_path / "chatty"), {}, "does not speak version 1 of the link"),
        (Firmware(cases), {"clock": Clock(preset="watch-crystal")}, "needs a clock with the chip's ticks"),
        (Firmware(cases), {"options": {"null": [1, 2]}}, "OPTION_null is no number"),
        (Firmware(cases, addresses={"c": 1}), {}, "no anchor or tag 'c'"),
    ):
        with pytest.raises(ScriptError, match=cause):
            simulate(pair(), script, 1, **keys)
