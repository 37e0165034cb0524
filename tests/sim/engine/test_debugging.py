import pytest

from sim import Channel, ScriptError, simulate
from sim.log import read_log
from tests.helpers import pair


def server(node):
    while True:
        poll = yield node.receive("poll")
        yield node.send("reply", to=poll.sender)


def client(node, kind="poll", sender="b"):
    yield node.send(kind)
    yield node.receive("reply", sender=sender)


def warnings_of(script, other=server, **keys):
    return simulate(pair(), {"a": script, "b": other}, **keys).warnings


def test_a_deadlock_says_who_waits_for_what_and_what_lies_unread():
    run = simulate(pair(), {"a": lambda node: client(node, "Poll"), "b": server})
    first = server.__code__.co_firstlineno
    assert run.explain().splitlines() == [
        "The run went quiet, with scripts that have not ended:",
        f"  b waits for 'poll', in server at test_debugging.py:{first + 2}",
        f"  a waits for 'reply' from b, in client at test_debugging.py:{first + 8}",
        "  b has not read 1 of 'Poll'",
    ]
    assert run.waiting["node"].tolist() == ["b", "a"]
    assert run.warnings[0].startswith("b waited for 'poll', which nobody sent, while 'Poll' lies unread")


def test_a_server_that_idles_is_no_mistake_and_neither_are_timers_that_are_kept():
    def patient(node):
        node.on("reset", print)
        deadline, unused = node.sleep(2), node.sleep(1)
        yield node.sleep(0.5) | node.start(client(node))
        yield node.receive("never", timeout=3)
        assert deadline.processed
        assert unused

    assert warnings_of(client) == warnings_of(patient) == warnings_of(patient, duration=100) == ()


def test_a_handler_for_a_misspelt_kind_is_warned_of_while_the_run_goes_on():
    def beacon(node):
        while True:
            yield node.send("beacon")
            yield node.sleep(1)

    assert "while 'beacon' lies unread" in warnings_of(beacon, lambda node: node.on("becon", print), duration=3)[0]


def test_a_lost_request_and_an_unknown_sender_are_warned_of():
    assert "a waited for 'reply', which nobody sent" in warnings_of(client, channel=Channel(loss=1))[0]
    assert "from 'B', which is no other node" in warnings_of(lambda node: client(node, sender="B"))[0]


def test_a_sleep_or_a_generator_that_is_never_yielded_is_warned_of():
    def restless(node):
        node.sleep(1)
        yield from client(node)

    def forgetful(node):
        def inner():
            yield node.sleep(1)

        if node.name:
            client(
                node,
            )
        inner()
        node.start(inner())

    assert "without yield" in warnings_of(restless)[0]
    first, second = warnings_of(forgetful, lambda node: None)
    assert first.startswith(f"test_debugging.py:{forgetful.__code__.co_firstlineno + 5} calls the generator client")
    assert "generator inner" in second


def failing(node):
    yield node.send("ping")
    node.report(time=lambda reading: reading)
    yield node.sleep(1)
    raise KeyError("oops")


def test_an_error_names_its_line_and_keeps_the_run_so_far(tmp_path):
    (tmp_path / "log.csv").write_text("mine")
    for stream in (None, tmp_path / "log.csv"):
        with pytest.raises(
            ScriptError, match=rf"\(at test_debugging.py:{failing.__code__.co_firstlineno + 4}\)"
        ) as caught:
            simulate(pair(), {"a": failing}, 100, stream_to=stream)
        assert len(caught.value.run.log) == 2
        assert caught.value.run.time_errors["a"].notna().all()
    assert len(read_log(tmp_path / "log.partial.csv")) == 2
    assert (tmp_path / "log.csv").read_text() == "mine"


def test_a_yielded_generator_is_told_to_be_yielded_from():
    def script(node):
        yield client(node)

    with pytest.raises(ScriptError, match=r"write yield from client\(...\) \(at test_debugging.py"):
        simulate(pair(), script)
