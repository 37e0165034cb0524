"""Each quick way to a script's stamps gives what the plain one does, and what the log has."""

import pytest

from sim import Channel, Clock, Motion, network, simulate
from sim.protocols import all_to_all

CLOCKS = {
    "straight": Clock(skew_spread=2e-5, offset_spread=1, rx_sigma=1e-9, origin=1.8e9),
    "dw1000": Clock(preset="dw1000"),
    "tcxo": Clock(preset="tcxo", rx_sigma=1e-9, origin=-1.8e9, ageing=1e-9),
    "coarse": Clock(preset="tcxo", tick_rate=3, rx_sigma=1e-3),
    "too far off to compile": Clock(preset="tcxo", skew=1.9),
}


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize("varies", [False, True])
def test_scripts_get_the_same_stamps_with_and_without_a_trace(name, varies):
    graph = network({str(number): (7 * number, number**2) for number in range(5)}, {"T": (3, 3)})
    graph.nodes["T"]["motion"] = Motion(velocity=(1e-3, 0)) if varies else None

    def stamps(trace):
        got = []

        def script(node):
            def handler(message):
                got.append((message.id, node.name, message.stamp))
                if node.name == "1" and message.id == 20:
                    node.step_clock(0.25)

            node.on("beacon", handler)
            return all_to_all(node, 1500.7, 8)

        return got, simulate(graph, script, clock=CLOCKS[name], channel=Channel(loss=0.2 * varies), trace=trace).log

    (quick, log), (plain, traced_log) = stamps(False), stamps(True)
    assert quick == plain
    assert len(quick) == (log["event"] == "rx").sum() > 150
    assert log.equals(traced_log)
