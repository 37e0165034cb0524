"""Bounds count the links that exist, by how often they get through."""

import numpy as np
import pytest

from estimators import UndeterminedError, bound, bound_map, estimate, optimise_schedule, schedule_bound
from scenarios import Scenario
from sim import Channel, Clock, Radio, Schedule, network, simulate
from sim.log import Site
from sim.protocols import all_to_all, atpl, double_sided, two_way
from sim.world.propagation import Propagation
from tests.helpers import ANCHORS, ANCHORS_3D, LIGHT, TAG, miss, pair

SITE = Site(speed=LIGHT, reference="E", anchors=ANCHORS, stamps={"rx_sigma": 1e-10}, model={"any_reference": True})
WALL = {"points": [(6, 5), (6, 12)], "loss": 30, "extra_path": 0.3}
WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19}


def root(found, name="T"):
    return found.nodes[name].position_covariance.trace() ** 0.5


@pytest.mark.parametrize(
    "radio",
    [
        {"fading": "rayleigh"},
        {"fading": {"distribution": "rician", "k": 4}},
        {"fading": {"distribution": "lognormal", "sigma": 5}, "nodes": {"a": {"tx_power": -4}}},
    ],
)
def test_the_chance_of_a_frame_is_the_share_that_a_run_delivers(radio):
    world = {"radio": Radio(sensitivity=-68, **radio), "channel": Channel(loss=lambda rng, _, d: rng.random() < d / 50)}
    walls = [{"points": [(5, -1), (5, 1)], "loss": 6}]
    run = simulate(pair(), {"a": all_to_all}, 1, options={"period": 1 / 2000}, walls=walls, **world)
    own = Propagation(walls=run.truth.walls, **world)
    chance = own.quality(own.channel, "a", ["b"], np.array([(0, 0)]), np.array([(10, 0)])).chance.item()
    # Both are counts, of 2,000 frames and of 200 draws of the user's loss.
    assert chance == pytest.approx(run.truth.fates["received"] / 2000, abs=0.05)


@pytest.mark.parametrize("protocol", [two_way, atpl])
@pytest.mark.parametrize(
    "world", [{"channel": Channel(radio_range=9)}, {"radio": Radio(sensitivity=-70), "walls": [WALL]}]
)
def test_a_planned_bound_is_that_of_the_links_that_a_run_has(protocol, world):
    schedule = protocol(list(ANCHORS), ["T"])
    run = simulate(network(ANCHORS, {"T": TAG}), schedule, clock=Clock(rx_sigma=1e-10), **world)
    planned = root(schedule_bound(schedule, SITE, {"T": TAG}, **world))
    assert planned == pytest.approx(root(bound(run.log, run.site, {"T": TAG})), rel=1e-4)
    assert planned > 1.05 * root(schedule_bound(schedule, SITE, {"T": TAG}))


def test_loss_and_noise_that_grows_with_distance_weaken_a_link():
    schedule, graph = two_way(list(ANCHORS), ["T"]), network(ANCHORS, {"T": TAG})
    clear = root(schedule_bound(schedule, SITE, {"T": TAG}))
    for edge in graph.edges.values():
        edge["loss"] = {"rate": 0.36, "length": 2}
    assert root(schedule_bound(schedule, SITE, {"T": TAG}, graph)) == pytest.approx(clear / 0.8)
    assert bound_map(schedule, SITE, {"T": TAG}, "T", TAG, graph) == pytest.approx(clear / 0.8)
    noisy = {"radio": {"stamp_noise": [(-50, 0.75e-10)]}}
    assert bound_map(schedule, SITE, {"T": TAG}, "T", TAG, **noisy) == pytest.approx(clear * 1.25)


@pytest.mark.parametrize("protocol", [two_way, atpl])
@pytest.mark.parametrize(
    "keys",
    [
        {"stamps": {"rx_sigma": 1e-10, "tx_sigma": 1e-10}},
        {"model": {"wander": WANDER, "link_sigma": 0.02, "delay_sigma": 1e-10, "shared_delay_sigma": 1e-9}},
        {"model": {"survey_sigma": 0.05, "speed_sigma": 3e6}},
        {"unknown": {"z": 1.0}},
        {"clocks": {"shared": "anchors"}},
    ],
)
def test_with_every_link_the_map_is_the_full_bound_under_any_model(protocol, keys):
    site = SITE.changed(anchors=ANCHORS_3D, **keys)
    schedule, others = protocol(list(ANCHORS_3D), ["T", "U"], messages=4, duration=2), {"U": (7, 7, 1)}
    points = [(3, 4, 1), (9, 1, 1), (-20, 30, 1)]
    expected = [root(schedule_bound(schedule, site, others | {"T": point})) for point in points]
    assert bound_map(schedule, site, others | {"T": points[0]}, "T", points) == pytest.approx(expected, rel=1e-3)


def test_a_listener_has_a_bound_from_its_differences_of_arrival():
    schedule = Schedule([(turn / 10, name, None) for turn, name in enumerate(list(ANCHORS) * 4)])
    expected = [root(schedule_bound(schedule, SITE, {"T": point})) for point in (TAG, (15, 12))]
    assert bound_map(schedule, SITE, {"T": TAG}, "T", [TAG, (15, 12)]) == pytest.approx(expected, rel=1e-4)
    assert np.isinf(bound_map(schedule, SITE, {"T": TAG}, "T", (-5, 5), channel={"radio_range": 12}))


@pytest.mark.parametrize(("protocol", "within"), [(two_way, 1e-4), (atpl, 0.1)])
def test_where_links_are_missing_the_map_stays_near_the_full_bound(protocol, within):
    schedule, world = protocol(list(ANCHORS), ["T"]), {"channel": Channel(radio_range=11.5)}
    points = np.random.default_rng(0).uniform(-6, 16, (25, 2))
    found = bound_map(schedule, SITE, {"T": TAG}, "T", points, **world)
    assert 2 < np.isinf(found).sum() < 15
    for point, own in zip(points, found, strict=True):
        if np.isinf(own):
            with pytest.raises(UndeterminedError):
                schedule_bound(schedule, SITE, {"T": point}, **world)
        else:
            assert own == pytest.approx(root(schedule_bound(schedule, SITE, {"T": point}, **world)), rel=within)


def test_an_edges_range_counts_and_a_scenario_brings_its_own_world():
    schedule, graph = two_way(list(ANCHORS), ["T"]), network(ANCHORS, {"T": TAG})
    for edge in graph.edges.values():
        edge["radio_range"] = 35
    assert np.isinf(bound_map(schedule, SITE, {"T": TAG}, "T", [(500, 500), TAG], graph)).tolist() == [True, False]
    nodes = {name: {"role": "anchor", "position": place} for name, place in ANCHORS.items()} | {"T": {"position": TAG}}
    scenario = Scenario(protocol="two-way", sigma=1e-10, nodes=nodes, radio={"sensitivity": -70}, walls=[WALL])
    run = scenario.simulate()
    assert root(schedule_bound(*scenario.plan())) == pytest.approx(root(bound(run.log, run.site, {"T": TAG})), rel=1e-4)


def test_the_optimiser_spends_no_more_than_it_must_on_an_anchor_out_of_reach():
    schedule, world = two_way(list(ANCHORS), ["T"]), {"channel": Channel(radio_range=9)}
    best = optimise_schedule(schedule, SITE.changed(reference="C"), {"T": TAG}, **world)
    assert (best.frame[["sender", "to"]] == "C").to_numpy().sum() == 4
    assert best.after == pytest.approx(root(schedule_bound(best.frame, SITE, {"T": TAG}, **world)), rel=1e-3)
    assert best.gain > 0.03


def test_with_any_reference_each_part_of_a_log_is_solved_as_it_would_be_alone():
    far = {f"{name}2": (x + 100, y) for name, (x, y) in ANCHORS.items()}
    graph = network(ANCHORS | far | {"X": (300, 0)}, {"T": TAG, "U": (104, 6), "V": (302, 0)}, radio_range=20)
    run = simulate(graph, double_sided, 1, clock=Clock(skew_spread=1e-5, rx_sigma=1e-10), reference="A")
    assert "any_reference" in estimate(run.log, run.site).undetermined["U"]
    site, places = run.site.changed(model={"any_reference": True}), {"T": TAG, "U": (104, 6), "V": (302, 0)}
    found, alone = estimate(run.log, site), estimate(run.log, run.site.changed(reference="A2"))
    assert max(miss(found, run, name) for name in "TU") < 0.03
    assert found.nodes["U"].position == pytest.approx(alone.nodes["U"].position, abs=1e-5)
    assert root(bound(run.log, site, places), "U") == pytest.approx(root(alone, "U"), rel=0.02)
    assert (found.nodes["U"].skew, found.nodes["T"].skew) == (None, pytest.approx(run.truth.nodes["T"].skew, abs=1e-9))
    assert list(found.undetermined) == ["V"]
    assert {(own.a, own.b) for own in found.ranges} >= {("A", "T"), ("A2", "U")}
    assert set(found.residuals().query("sender == 'U'")["receiver"]) == set(far)
