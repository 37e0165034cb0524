import pytest
import simpy

from sim import Channel, Clock, Phy, ScriptError, network, simulate
from sim.log import InputError
from tests.helpers import pair


def late_sender(node):
    yield node.send("news", at=15, payload={"answer": 42})


def test_case_14_a_receive_that_timed_out_swallows_nothing():
    got = []

    def receiver(node):
        got.append(((yield node.receive(timeout=10)), float(node.now)))
        got.append(((yield node.receive()).payload, round(float(node.now))))

    simulate(pair(), {"a": late_sender, "b": receiver})
    assert got == [(None, 10), ({"answer": 42}, 15)]


def test_a_receive_that_lost_a_simpy_race_swallows_nothing_either():
    got = []

    def receiver(node):
        yield node.receive("news") | node.sleep(10)
        yield node.sleep(10)
        got.append((yield node.receive("news")).payload)

    simulate(pair(), {"a": late_sender, "b": receiver})
    assert got == [{"answer": 42}]


def test_messages_wait_for_a_late_reader_and_filters_pick_among_them():
    got = []

    def sender(node):
        for number in range(4):
            yield node.send("odd" if number % 2 else "even", at=number, payload=number)

    def reader(node):
        yield node.sleep(10)
        for keys in (
            {"kind": "odd"},
            {"where": lambda m: m.payload > 1},
            {"sender": "a"},
            {"sender": "c", "timeout": 1},
        ):
            message = yield node.receive(**keys)
            got.append(message and message.payload)

    simulate(pair(), {"a": sender, "b": reader})
    assert got == [1, 2, 0, None]


def test_processes_share_simpy_stores_and_handlers_may_be_generators():
    def script(node):
        store = simpy.Store(node.env)

        def handler(message):
            yield node.sleep(1)
            yield store.put(message.sender)

        node.on("news", handler)
        yield node.send("thanks", to=(yield store.get()))

    sent = simulate(pair(), {"a": late_sender, "b": script}).truth.transmissions
    assert sent["time"].tolist() == pytest.approx([15, 16])
    assert sent["to"][1] == "a"


def test_only_the_addressee_and_those_who_overhear_stamp_a_message():
    got = []

    def spy(node):
        node.overhear()
        node.on(None, lambda message: got.append("plain"))
        node.on(None, lambda message: got.append(message.to), overheard=True)

    graph = network({"b": (0, 0), "deaf": (1, 0), "spy": (2, 0)}, {"a": (3, 0)}, {"passive": (4, 0)})
    run = simulate(graph, {"a": lambda node: node.send(to="b", at=1), "spy": spy})
    assert (sorted(run.log["node"]), got) == (["a", "b", "passive", "spy"], ["b"])


def test_a_reply_leaves_exactly_when_asked_at_unix_time():
    def responder(node):
        poll = yield node.receive("news")
        yield node.send(to=poll.sender, at=poll.stamp + 1e-3)

    clock = Clock(origin=1.8e9, skew_spread=1e-4, rx_sigma=1e-9)
    log = simulate(pair(), {"b": lambda node: node.send("news"), "a": responder}, clock=clock).log
    assert str(log["time"][2] - log["time"][1]) == "0.001000000000000"


def test_an_exception_names_the_node_and_the_time():
    def faulty(node):
        yield node.sleep(2.5)
        raise KeyError("oops")

    with pytest.raises(ScriptError, match=r"node b at true time 2.5 s: KeyError: 'oops'") as caught:
        simulate(pair(), {"a": late_sender, "b": faulty})
    assert isinstance(caught.value.__cause__, KeyError)
    with pytest.raises(ScriptError, match=r"node b at true time 15.0000000334 s: ZeroDivisionError"):
        simulate(pair(), {"a": late_sender, "b": lambda node: node.on("news", lambda message: 1 / 0)})


def sleeps_for_nothing(node):
    while True:
        yield node.sleep(0)


def polls_the_clock(node):
    while node.now < node.origin + 1:
        pass


def echoes(node):
    node.on(None, lambda message: node.send())
    node.send()


@pytest.mark.parametrize("script", [sleeps_for_nothing, polls_the_clock, echoes])
def test_a_script_that_never_lets_time_advance_is_stopped(script):
    with pytest.raises(ScriptError, match="time has not advanced"):
        simulate(pair(0), script, 1)


@pytest.mark.parametrize(
    ("step", "text"),
    [
        (lambda node: 1.0, "it yielded 1.0"),
        (lambda node: node.env.timeout(0.5), "use node.sleep"),
        (lambda node: node.sleep(-1), "must not be negative"),
        (lambda node: node.send(to="B"), "cannot send to 'B'"),
    ],
)
def test_slips_in_a_script_are_explained(step, text):
    def script(node):
        yield step(node)

    with pytest.raises(ScriptError, match=text):
        simulate(pair(), {"a": script})


def test_what_cannot_work_as_asked_is_reported():
    def script(node):
        yield node.sleep(2)
        yield node.send(at=1)

    notes = simulate(pair(), {"a": script}, channel=Channel(collisions=True)).warnings
    assert "already past" in notes[0]
    assert "set an airtime" in notes[1]


def test_call_at_follows_the_clock_and_can_be_cancelled_even_after_a_step():
    calls = []

    def script(node):
        timers = [node.call_at(time, lambda time=time: calls.append((time, node.env.now / 1e15))) for time in (1, 5, 6)]
        timers[0].cancel()
        node.step_clock(2)
        timers[1].cancel()

    simulate(pair(), {"a": script}, 10)
    assert calls == [(6, 4)]


def test_a_frames_own_shape_and_an_exact_time():
    shape = Phy(standard="uwb", preamble_symbols=1024).shape(20)

    def sender(node):
        node.send(at=node.instant(640_000_100), shape=shape, exact=True)
        for bad in ({"shape": (1, 2, 3)}, {"shape": shape, "size": 3}):
            with pytest.raises(InputError, match="shape"):
                node.send(**bad)

    def listener(node):
        node.listen(False)
        yield node.sleep(0.009)
        node.listen()

    clock = Clock(tick_rate=64e9, counter_bits=40, send_granularity=512)
    run = simulate(pair(0.0), {"a": sender, "b": listener}, clock=clock)
    assert list(run.log["ticks"]) == [640_000_100] * 2
    assert run.truth.transmissions["airtime"][0] == pytest.approx(shape.airtime)
    assert run.margins["opening"]["b"] == pytest.approx(0.001 - shape.acquisition, abs=1e-8)


@pytest.mark.parametrize("sleeps", [False, True])
def test_radios_in_different_modes_neither_hear_nor_spoil_each_other(sleeps):
    modes = {"x": "slow", "y": "fast", "z": None, "slow": "slow", "fast": "fast", "any": None}
    heard, collisions = [], []

    def script(node):
        node.tune(0, modes[node.name])
        if sleeps:
            for is_on in (False, True):
                yield node.sleep(0.1)
                node.listen(is_on)
        for time in {"x": (1, 2), "y": (1,), "z": (2, 3)}.get(node.name, ()):
            node.send(at=time)
        if node.name not in "xyz":
            node.on(None, lambda message: heard.append((node.name, message.sender)))
            node.on_collision(lambda: collisions.append((node.name, round(float(node.now), 3))))

    graph = network({name: (place, 0) for place, name in enumerate(modes)})
    simulate(graph, script, channel=Channel(airtime=0.01, collisions=True))
    assert " ".join(name + sender for name, sender in sorted(heard)) == "anyx anyy anyz fasty fastz slowx slowz"
    # The frame with no mode meets x's at 2 s, and spoils it or is spoilt wherever it is heard.
    assert sorted(collisions) == [(name, 2.01) for name in ("any", "any", "fast", "slow", "slow")]


def test_scripts_by_role_print_warn_and_are_told_when_they_stop():
    stopped = []

    def script(node):
        node.print(f"{node.name}\nup")
        node.warn("low battery")
        node.on_stop(lambda: stopped.append((node.name, node.env.now / 1e15)))
        yield node.sleep(2)

    graph = network({"A": (0, 0), "B": (1, 0), "C": (2, 0)}, {"T": (1, 1)})
    run = simulate(graph, {"anchors": script, "C": lambda node: None}, faults=[("restart", "A", "", "", 0, 1.0)])
    assert list(run.console["line"]) == ["A", "up", "B", "up", "A", "up"]
    assert list(run.console["true_time"]) == [0, 0, 0, 0, 1, 1]
    assert run.warnings == ("A, B: low battery",)
    assert sorted(stopped) == [("A", 1), ("A", 3), ("B", 3)]
