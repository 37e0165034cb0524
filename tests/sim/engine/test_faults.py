import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim import Channel, Clock, Fault, network, simulate
from sim.engine.faults import read_faults, write_faults
from sim.log import InputError
from sim.protocols import double_sided, gptp, tpsn
from tests.helpers import ANCHORS, TAG, pair


def heard_under(*faults, late=0.0):
    """The payload, stamp and moment of each of three pings, as the script gets them."""
    heard = []

    def sender(node):
        for number in range(3):
            yield node.send("ping", at=number + 1, payload=number)

    def receiver(node):
        yield node.sleep(late)
        while True:
            ping = yield node.receive("ping")
            heard.append((ping.payload, float(ping.stamp), float(node.now)))

    return heard, simulate(pair(0), {"a": sender, "b": receiver}, faults=faults)


@pytest.mark.parametrize(
    ("action", "seconds", "expected", "logged"),
    [
        ("drop", 0, [(0, 1, 1), (2, 3, 3)], [1, 3]),
        ("hold", 1.5, [(0, 1, 1), (2, 3, 3), (1, 3.5, 3.5)], [1, 3.5, 3]),
        ("lag", 1.5, [(0, 1, 1), (2, 3, 3), (1, 2, 3.5)], [1, 2, 3]),
        ("duplicate", 0, [(0, 1, 1), (1, 2, 2), (1, 2, 2), (2, 3, 3)], [1, 2, 3]),
        ("duplicate", 1.5, [(0, 1, 1), (1, 2, 2), (2, 3, 3), (1, 3.5, 3.5)], [1, 2, 3]),
    ],
)
@pytest.mark.parametrize("late", [0, 2.5, 9])
def test_each_fault_does_what_it_says_whenever_the_script_starts_to_read(action, seconds, expected, logged, late):
    fault = Fault(action, "b", "a", "ping", 2, seconds)
    heard, run = heard_under(fault, late=late)
    assert heard == [(number, stamp, max(now, late)) for number, stamp, now in expected]
    assert run.log.query("event == 'rx'")["time"].astype(float).tolist() == logged
    assert run.faults == (fault,)


def test_a_restart_ends_processes_timers_handlers_and_unread_messages_but_not_the_clock():
    events = []

    def script(node):
        life = len([own for own in events if own[0] == "boot"])
        events.append(("boot", life, float(node.now)))
        node.on("ping", lambda ping: events.append(("ping", life, ping.payload)))
        node.send("late", at=node.now + 2)
        node.report(time=node.now) if not life else None
        yield node.sleep(2)
        events.append(("old news", life, (yield node.receive("news", timeout=0))))

    def other(node):
        yield node.send("news", at=0.5)
        yield node.send("ping", at=1.5, payload=7)

    run = simulate(pair(0), {"a": script, "b": other}, faults=[("restart", "a", "", "", 0, 1.0)], sample_interval=0.4)
    assert events == [("boot", 0, 0), ("boot", 1, 1), ("ping", 1, 7), ("old news", 1, None)]
    assert run.truth.transmissions.query("kind == 'late'")["time"].tolist() == [3]
    assert run.time_errors["a"].last_valid_index() == 0.8


@pytest.mark.parametrize("protocol", [double_sided, gptp, tpsn])
def test_tracing_changes_nothing(protocol):
    channel = Channel(
        loss=0.1, airtime=1e-5, collisions=protocol is tpsn, delay={"distribution": "uniform", "mean": 1e-3}
    )
    keys = {"channel": channel, "clock": Clock(skew_spread=1e-4, rx_sigma=1e-9), "options": {"period": 0.3}}
    plain, traced = (simulate(network(ANCHORS, {"T": TAG}), protocol, 1.5, trace=own, **keys) for own in (False, True))
    assert plain.log.equals(traced.log)
    assert plain.reports.equals(traced.reports)
    assert len(plain.reports)


names = st.text(st.characters(categories=("L", "N", "P", "S")), min_size=1, max_size=5)
delayed = st.builds(
    Fault, st.sampled_from(["hold", "lag"]), names, names, names, st.integers(1, 10**9), st.floats(1e-12, 9)
)
restarts = st.builds(lambda name, time: Fault("restart", name, seconds=time), names, st.floats(1e-9, 1e9))


@given(st.lists(delayed | restarts, max_size=3))
def test_a_file_gives_its_faults_back(tmp_path_factory, faults):
    path = tmp_path_factory.getbasetemp() / "faults.csv"
    write_faults(faults, path)
    assert read_faults(path) == faults


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("lose,b,a,ping,1,", "line 2: unknown action 'lose'"),
        ("drop,b,a,ping,0,", "the message's number"),
        ("drop,b,a,ping,1.5,", "a whole one"),
        ("drop,b,a,ping,1,0.1", "takes no seconds"),
        ("hold,b,a,ping,1,", "needs seconds above 0; say how late"),
        ("lag,b,a,ping,1,-1", "needs seconds"),
        ("restart,b,a,,,1", "only a node"),
        ("drop,c,a,ping,1,", "'c', which is not a node"),
        ("drop,b,a,ping,1,\nlag,b,a,ping,1,2", "one reception has two faults"),
    ],
)
def test_a_bad_file_is_refused_with_its_fault(tmp_path, row, message):
    (tmp_path / "faults.csv").write_text(f"action,node,sender,kind,number,seconds\n{row}\n")
    with pytest.raises(InputError, match=f"faults.csv: .*{message}"):
        simulate(pair(), pytest.fail, faults=tmp_path / "faults.csv")


def test_a_file_without_a_needed_column_is_told_the_columns(tmp_path):
    (tmp_path / "faults.csv").write_text("action,sender\ndrop,a\n")
    with pytest.raises(InputError, match="has the column 'node'; the columns are action, node, sender, kind"):
        read_faults(tmp_path / "faults.csv")


def test_a_fault_that_meets_nothing_is_warned_of():
    _, run = heard_under(("drop", "b", "a", "ping", 4))
    assert run.faults == ()
    assert run.warnings[0].endswith("no such moment or reception: the 4th ping from a to b is dropped")


@pytest.mark.parametrize(
    "loss",
    [
        lambda rng, time, distance, message: message.kind == "final" and message.receiver == "b",
        lambda rng, time, distance, frame, /: frame.kind == "final",
        lambda rng, time, distance, extra=1, *, message=None: message.id % 3 == 2,
    ],
)
def test_loss_and_delay_models_may_see_the_message(loss):
    channel = Channel(loss=loss, delay=lambda rng, time, distance, message: 1e-4 * (message.sender == "a"))
    rows = simulate(pair(0), double_sided, channel=channel, options={"rounds": 1}).truth.receptions
    assert rows[["fate", "delay"]].to_numpy().tolist() == [["received", 1e-4], ["received", 0], ["loss", 1e-4]]


def test_a_model_with_a_fourth_argument_of_its_own_is_called_as_ever():
    channel = Channel(loss=lambda rng, time, distance, lost=False: lost)
    assert simulate(pair(), double_sided, channel=channel, options={"rounds": 1}).truth.fates["received"] == 3


@pytest.mark.parametrize("action", ["", "потеря", "?"])
def test_no_row_of_a_file_of_faults_is_skipped(tmp_path, action):
    for rows in (f"drop,a,b,poll,1\n{action},a,b,poll,2\n", f"{action},a,b,poll,2\ndrop,a,b,poll,1\n"):
        (tmp_path / "faults.csv").write_text(f"action,node,sender,kind,number\n{rows}")
        with pytest.raises(InputError, match=r"line \d: unknown action"):
            read_faults(tmp_path / "faults.csv")


def test_a_file_of_faults_may_have_remarks_and_units_but_no_stand_in_for_a_column(tmp_path, recwarn):
    (path := tmp_path / "faults.csv").write_text(
        "action,node,sender,number,seconds (ms),remarks\nhold,a,b,1,5,why not\n"
    )
    assert read_faults(path) == [Fault("hold", "a", "b", "", 1, 0.005)]
    assert not recwarn
    path.write_text("action,node,sender,number,delay\nduplicate,a,b,1,5\n")
    with pytest.raises(InputError, match="if it is meant as 'seconds'"):
        read_faults(path)
