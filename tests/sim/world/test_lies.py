import numpy as np
import pytest

from estimators import estimate
from sim import Clock, Lies, network, simulate
from sim.protocols import all_to_all
from sim.utilities.errors import InputError

SQUARE = {"A": (0, 0), "B": (20, 0), "C": (20, 20), "D": (0, 20), "E": (10, -5), "F": (10, 25)}


def dishonest(lies, protocol, duration=3, **more):
    graph = network(SQUARE, {"T": (6, 8)})
    if lies:
        graph.nodes["B"]["lies"] = lies
    return simulate(graph, protocol, duration, clock=Clock(skew_spread=1e-5, rx_sigma=1e-10, tx_sigma=1e-11), **more)


def test_scripts_payloads_and_the_log_have_the_same_lies_and_the_truth_marks_each():
    seen = {}

    def script(node):
        def note(message):
            seen[message.id, node.name], seen[message.id, message.sender] = message.stamp, message.payload

        node.on("x", note)
        for _ in range(20):
            yield node.sleep(node.rng.uniform(0, 0.1))
            sent = yield node.send("x", embed=lambda stamp: stamp)
            node.report(told=sent.stamp - node.origin)

    honest = dishonest(None, script).log
    run = dishonest(Lies(tx=1e-6, rx=-2e-6, spread=1e-7, probability=0.5), script)
    log, truth = run.log, run.true_stamps
    assert [str(seen[row.message, row.node]) for row in log.itertuples()] == [
        f"{own.normalize():f}" for own in log["time"]
    ]
    assert (log["time"] - honest["time"]).astype(float).tolist() == pytest.approx(truth["lie"].tolist(), abs=1e-15)
    lies = truth[truth["lie"] != 0]
    assert set(lies["node"]) == {"B"}
    assert 50 < len(lies) < 90
    assert np.abs(lies["lie"] - np.where(lies["event"] == "tx", 1e-6, -2e-6)).max() <= 1e-7
    assert not truth["outlier"].any()


def test_lies_keep_to_their_peers_and_times_and_drift():
    truth = dishonest(
        {"drift": 1e-6, "peers": ["T"], "start": 1, "end": 2}, all_to_all, options={"period": 0.1}
    ).true_stamps
    lies = truth[truth["lie"] != 0]
    assert set(zip(lies["sender"], lies["node"], strict=True)) == {("T", "B")}
    assert lies["lie"].tolist() == pytest.approx(1e-6 * (lies["true_time"].astype(float) - 1), abs=1e-12)
    assert len(lies) == 10


@pytest.mark.filterwarnings("ignore::sim.utilities.errors.TicklocWarning")
def test_robust_withstands_a_node_that_lies_now_and_then():
    lies = Lies(rx=3e-8, probability=0.3)
    run = dishonest(lies, all_to_all, options={"period": 0.1})
    plain, robust = (estimate(run.log, run.site.changed(model={"robust": own})) for own in (False, True))
    assert any("noise at B" in note for note in plain.warnings)
    assert robust.nodes["T"].position == pytest.approx((6, 8), abs=0.02)
    assert not robust.warnings


def test_a_peer_must_be_a_node():
    with pytest.raises(InputError, match=r"lies\.peers: there is no node 't'"):
        dishonest({"rx": 1e-6, "peers": "t"}, all_to_all)
