import networkx as nx
import numpy as np
import pytest

from scenarios import load_scenario, run_study
from sim import Channel, Clock, simulate
from sim.protocols import ftsp, gptp, pulse_sync, tpsn
from tests.helpers import line
from tests.peers.ftsp import rmse_by_hop

SKEWED = Clock(skew_spread=40e-6, offset_spread=1e3, origin=1.7e9)
# A least-squares line through eight pulses, used evenly over the period after the last.
ONE_HOP = (1 / 8 + (4**2 + 1 / 12) / 42) ** 0.5


def grid(side=3):
    graph = nx.grid_2d_graph(side, side)
    nx.set_node_attributes(graph, {(x, y): (10 * x, 10 * y) for x, y in graph}, "position")
    return nx.convert_node_labels_to_integers(graph)


@pytest.mark.parametrize("protocol", [ftsp, pulse_sync])
def test_without_noise_flooding_is_late_by_the_flights_unless_told_of_them(protocol):
    def errors(**options):
        run = simulate(line(4, 300), protocol, 40, clock=SKEWED, options={"period": 1, **options})
        return run.time_errors.iloc[-1].tolist()

    flight = 300 / 299_792_458
    assert errors() == pytest.approx([-flight, -2 * flight, -3 * flight], abs=1e-12)
    assert errors(delay=flight) == pytest.approx([0, 0, 0], abs=1e-12)


def test_tpsn_measures_the_flight_and_then_drifts_with_the_skew():
    graph = line(4, 300)
    graph.nodes[3]["clock"] = Clock(skew=1 + 1e-5, offset=5)
    run = simulate(graph, tpsn, 100, clock=Clock(offset_spread=1), options={"period": 10})
    assert run.time_errors[["1", "2"]].abs().max().max() < 1e-14
    assert run.time_errors["3"].max() == pytest.approx(1e-5 * 10, rel=0.02)


def test_gptp_takes_out_delay_rate_and_residence_exactly():
    options, channel = {"residence": 0.05, "turnaround": 0.01}, Channel(delay=3e-6)
    run = simulate(line(5), gptp, 3, clock=SKEWED, channel=channel, options=options, ideal_reference=False)
    assert run.time_errors.iloc[-1].abs().max(skipna=False) < 1e-13


def test_gptp_is_off_by_half_of_each_links_asymmetry():
    run = simulate(line(4), gptp, 3, clock=SKEWED, channel=Channel(asymmetry=1e-7))
    assert run.time_errors.iloc[-1].tolist() == pytest.approx([-5e-8, -1e-7, -1.5e-7], abs=1e-12)


def test_gptp_finds_another_way_round_a_failed_bridge():
    graph = line(6)
    graph.add_edge(5, 0)
    graph.nodes[1]["fails"] = 3
    run = simulate(graph, gptp, 12, clock=Clock(skew_spread=1e-4, ageing_spread=1e-7), options={"period": 0.5})
    assert run.reports.query("node == '2'")["true_time"].max() > 11
    assert run.time_errors["2"].iloc[-1] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("protocol", "within"), [(ftsp, 2e-5), (pulse_sync, 2e-5), (tpsn, 1e-3), (gptp, 2e-5)])
def test_every_node_of_a_lossy_mesh_keeps_time_a_late_one_too(protocol, within):
    graph = grid()
    graph.nodes[8]["joins"] = 7
    channel = Channel(loss=0.15, airtime=2e-4, collisions=protocol is not gptp, half_duplex=protocol is not gptp)
    run = simulate(graph, protocol, 40, clock=SKEWED.changed(rx_sigma=1e-6), channel=channel, options={"period": 1})
    assert run.time_errors.shape[1] == 8
    assert run.time_errors.iloc[-1].abs().max(skipna=False) < within


@pytest.mark.parametrize("protocol", [ftsp, pulse_sync, tpsn, gptp])
def test_a_run_of_some_rounds_ends(protocol):
    assert len(simulate(line(3), protocol, options={"period": 1, "rounds": 12}).reports["node"].unique()) == 2


@pytest.mark.slow
def test_pulse_sync_grows_as_the_root_of_the_hops_and_ftsp_exponentially():
    rows = run_study("flooding-sync").by_hops
    found = rows.pivot(index="hops", columns="protocol", values="rmse") * 1e6
    hops = np.arange(1, 20)
    flights = hops * 10 / 299.792458
    assert found["pulse-sync"].tolist() == pytest.approx(np.hypot(ONE_HOP * hops**0.5, flights), rel=0.06)
    peer = np.sqrt(np.mean([rmse_by_hop(19, 8, 1, 600, seed) ** 2 for seed in range(200)], axis=0))
    # A trial's error at the far end depends much on its nodes' phases, and there are only 16 trials.
    assert found["ftsp"].tolist() == pytest.approx(peer, rel=0.25)


@pytest.mark.slow
def test_gptp_stays_within_100_ns_over_seven_hops():
    study = run_study(load_scenario("gptp", {"settle": 0, "sample_interval": 0.003}))
    assert study.by_hops["hops"].tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert study.online["worst"].item() < 1e-7
    assert not study.warnings
