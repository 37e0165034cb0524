import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from estimators import estimate
from scenarios import load_scenario
from sim import Clock, network, simulate
from sim.protocols import all_to_all, beacons, blinks
from tests.estimators import worlds
from tests.helpers import ANCHORS, ANCHORS_3D, miss, one_tag

CLOCK = Clock(skew_spread=2e-5, offset_spread=1e-3)


@pytest.mark.parametrize("protocol", [beacons, blinks])
@pytest.mark.parametrize(("anchors", "tag"), [(ANCHORS, (3, 4)), (ANCHORS, (14, 12)), (ANCHORS_3D, (3, 4, 1))])
def test_a_tag_that_only_listens_or_only_blinks_is_placed_within_5_mm(protocol, anchors, tag):
    run = one_tag(protocol, anchors, tag, duration=2)
    assert miss(estimate(run.log, run.site), run) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["beacons", "blinks"])
def test_such_tags_come_near_their_bounds(protocol):
    assert worlds.over_bound(worlds.room(200, protocol=protocol)) == pytest.approx([1], abs=0.15)


@pytest.mark.parametrize("model", [{}, {"robust": True}])
def test_two_crossings_of_the_hyperbolas_are_both_reported(model):
    anchors = {"A": (0, 0), "B": (10, 0), "C": (0, 10)}
    run = one_tag(beacons, anchors, (-4, -3), duration=2, sigma=1e-12, site={"model": model})
    node = estimate(run.log, run.site).nodes["T"]
    places = [node.position, *node.alternatives]
    differences = [np.diff(np.linalg.norm(place - list(anchors.values()), axis=1)) for place in places]
    assert len(places) == 2
    assert differences[0] == pytest.approx(differences[1], abs=1e-2)
    assert min(np.linalg.norm(place - (-4, -3)) for place in places) < 0.05


def test_nodes_several_hops_from_any_anchor_are_solved_and_loose_ones_named():
    grid = {f"{x},{y}": (10 * x + y % 2 * 3, 9 * y + x % 3) for x in range(8) for y in range(3)}
    anchors = {name: grid.pop(name) for name in ("0,0", "0,2", "1,1")}
    graph = network(anchors, grid | {"dangling": (90, 0), "island": (200, 0), "islet": (205, 0)}, radio_range=21)
    run = simulate(graph, all_to_all, 4, clock=CLOCK)
    found = estimate(run.log, run.site)
    assert nx.shortest_path_length(graph, "1,1", "7,2") >= 3
    assert max(miss(found, run, name) for name in grid) < 1e-3
    assert set(found.undetermined) == {"dangling", "island", "islet"}
    assert "no path to the reference" in found.undetermined["island"]
    assert found.nodes["dangling"].skew == pytest.approx(run.truth.nodes["dangling"].skew, abs=1e-13, rel=0)


@pytest.mark.parametrize("space", [2, 3])
def test_without_anchors_come_clocks_ranges_and_the_shape(space):
    places = np.random.default_rng(space).uniform(0, 30, (8, space))
    run = simulate(network({}, enumerate(places)), all_to_all, 4, clock=CLOCK)
    found = estimate(run.log, run.site.changed(dimensions=None))
    assert found.relative
    assert [entry.distance for entry in found.ranges] == pytest.approx(pdist(places), abs=1e-5)
    assert pdist([node.position for node in found.nodes.values()]) == pytest.approx(pdist(places), abs=1e-4)
    offsets = [[nodes[name].offset for name in found.nodes] for nodes in (found.nodes, run.truth.nodes)]
    assert offsets[0] == pytest.approx(offsets[1], abs=1e-13)


@pytest.mark.slow
def test_a_self_survey_comes_near_its_bound():
    study = worlds.room(100, nodes={}, layout={"size": (30, 30), "tags": 8})
    assert worlds.over_bound(study) == pytest.approx([1], abs=0.15)


@pytest.mark.slow
def test_uncertain_anchors_widen_the_bound_and_the_estimate_follows_it():
    study = worlds.room(200, sweep={"layout.survey_sigma": [0, 0.2]})
    exact, surveyed = worlds.position(study)["bound"]
    assert surveyed > 5 * exact
    assert worlds.over_bound(study) == pytest.approx([1, 1], abs=0.15)


@pytest.mark.slow
def test_a_network_of_100_nodes_comes_near_its_bound_from_no_guess():
    study = worlds.built_in("cooperative", 16)
    assert worlds.over_bound(study)[0] <= 1.2
    assert study.trials["unsolved"].mean() < 5
    assert not study.trials["failed"].any()
    assert (study.trials["receptions"] / study.trials["transmissions"]).mean() == pytest.approx(12, abs=1)


def test_sparse_and_dense_algebra_agree(monkeypatch):
    run = load_scenario("cooperative", {"layout": {"size": (30, 30), "anchors": 4, "tags": 6}}).simulate()
    dense = estimate(run.log, run.site).to_frame()
    monkeypatch.setattr("estimators.timing.reduction.DENSE_PAIRS", 0)
    assert estimate(run.log, run.site).to_frame().to_numpy() == pytest.approx(dense.to_numpy(), rel=1e-3, abs=1e-15)


@pytest.mark.parametrize("height", [None, 1.0])
def test_a_group_on_a_straight_hinge_is_reported_on_both_sides(height):
    anchors = {"A": (-20, 0), "B": (-20, 12), "C": (-12, -8)}
    hinge = {"H1": (0, 0), "H2": (0.002, 5), "H3": (0, 11), "H4": (-8, 4)}
    group = {"G1": (6, 2), "G2": (7, 9), "G3": (11, 5)}
    lift = () if height is None else (height,)
    graph = network(*({name: (*place, *lift) for name, place in part.items()} for part in (anchors, hinge | group)))
    graph.remove_edges_from((a, b) for a in group for b in (*anchors, "H4"))
    site = {} if height is None else {"unknown": {"z": height}}
    run = simulate(graph, all_to_all, 4, clock=CLOCK.changed(rx_sigma=2e-10), site=site)
    found = estimate(run.log, run.site)
    assert set(found.undetermined) == set(group)
    node = found.nodes["G3"]
    assert sorted(place[0] for place in (node.position, *node.alternatives)) == pytest.approx([-11, 11], abs=0.2)


@pytest.mark.parametrize(("seed", "trial"), [(0, 123), (3, 110), (3, 116), (8, 285), (10, 310), (11, 55), (13, 124)])
def test_layouts_that_can_fold_without_straining_a_link_are_unfolded_or_reported(seed, trial):
    run = load_scenario("cooperative", {"seed": seed}).simulate(trial)
    found = estimate(run.log, run.site)
    assert len(found.undetermined) < 10
    assert max(miss(found, run, name) for name in found.nodes if name not in found.undetermined) < 1
