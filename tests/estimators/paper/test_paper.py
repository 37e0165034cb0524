"""The four methods and the bound in the paper's model, against its equations written out."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from estimators import UndeterminedError, bound, estimate
from estimators.methods import METHODS, Problem, solve_all
from estimators.model.assumptions import Assumptions
from estimators.static.bounds import Bounds
from estimators.static.likelihood import maximum_likelihood
from sim import Schedule, network, simulate
from sim.log import InputError, link_view
from sim.log.links import to_links
from sim.protocols import all_to_all, atpl, blinks, two_way
from tests.helpers import ANCHORS, ANCHORS_3D, LIGHT, TAG, miss, one_tag
from tests.peers import paper

WORLDS = [
    pytest.param(protocol, anchors, tag, id=f"{protocol.__name__}-{len(tag)}d")
    for protocol in (two_way, atpl)
    for anchors, tag in ((ANCHORS, TAG), (ANCHORS_3D, (3, 4, 1)))
]


def acoustic(protocol, anchors, tag, messages=4, **clock):
    schedule = protocol(list(anchors), ["T"], messages=messages)
    return one_tag(schedule, anchors, tag, sigma=1e-3, speed=300, clock={"offset_spread": 1, **clock})


@pytest.mark.parametrize(("protocol", "anchors", "tag"), WORLDS)
@pytest.mark.parametrize(("method", "written_out"), [("two-step", paper.two_step), ("joint", paper.kronecker)])
def test_the_papers_estimators_equal_their_written_out_forms(protocol, anchors, tag, method, written_out):
    run = acoustic(protocol, anchors, tag)
    links, places, names = paper.numbered(link_view(run.log), run.site)
    position, skews, offsets = written_out(*paper.linear_system(links, places, 300), places, 300)
    nodes = estimate(run.log, run.site, method).nodes
    clocked = [nodes[name] for name in names if name != run.site.reference]
    assert nodes["T"].position == pytest.approx(position, abs=1e-5)
    assert [node.skew for node in clocked] == pytest.approx(skews, abs=1e-10, rel=0)
    assert [node.offset for node in clocked] == pytest.approx(offsets, abs=1e-8)


def test_joint_is_not_two_step_where_the_links_differ():
    run = acoustic(atpl, ANCHORS, TAG)
    log = run.log[~((run.log["node"] == "A") & (run.log["message"] > 8))]
    joint, two_step = (estimate(log, run.site, method).nodes["T"] for method in ("joint", "two-step"))
    assert np.linalg.norm(joint.position - two_step.position) > 1e-3


@pytest.mark.parametrize(("protocol", "anchors", "tag"), WORLDS)
@pytest.mark.parametrize("tx_sigma", [0, 2e-3])
def test_the_bound_equals_one_from_a_numerical_jacobian(protocol, anchors, tag, tx_sigma):
    run = acoustic(protocol, anchors, tag, tx_sigma=tx_sigma)
    view = link_view(run.log)
    links, places, names = paper.numbered(view, run.site)
    clocked = [name for name in names if name != run.site.reference]
    true = [run.truth.nodes[name] for name in clocked]
    truth = np.r_[tag, [node.skew for node in true], [node.offset for node in true]]
    expected = paper.numerical_bound(links, view["message"].to_numpy(), places, 300, truth, 1e-3, tx_sigma)
    space = len(tag)
    for found in (
        bound(run.log, run.site, {"T": tag}),
        Bounds(to_links(run.log, run.site), Assumptions(run.site)).at({"T": tag}),
    ):
        assert found.nodes["T"].position_covariance == pytest.approx(expected[:space, :space], rel=1e-3)
        sigmas = [getattr(found.nodes[name], key) for key in ("skew_sigma", "offset_sigma") for name in clocked]
        assert sigmas == pytest.approx(np.sqrt(expected.diagonal()[space:]), rel=1e-3)
        for entry in found.ranges:
            along = np.subtract(tag, anchors[entry.a]) / entry.distance
            assert entry.sigma**2 == pytest.approx(along @ expected[:space, :space] @ along, rel=1e-3)


@pytest.mark.parametrize(("protocol", "anchors", "tag"), WORLDS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shift", [0, 1_800_000_000])
def test_a_noise_free_log_at_light_speed_gives_the_position_within_a_millimetre(protocol, anchors, tag, method, shift):
    run = one_tag(protocol(list(anchors), ["T"]), anchors, tag, clock={"offset_spread": 0.9})
    log = run.log.assign(time=[str(time + shift) for time in run.log["time"]])
    found = estimate(log, run.site, method)
    assert miss(found, run) < 1e-3
    assert found.nodes["T"].skew == pytest.approx(run.truth.nodes["T"].skew, abs=1e-14, rel=0)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([two_way, atpl]), st.sampled_from(["fr", "ffr", "rrf", "frrf"]))
def test_any_layout_order_and_reference_is_solved_exactly(seed, protocol, pattern):
    rng = np.random.default_rng(seed)
    *places, tag = rng.uniform(0, 100, (rng.integers(4, 9), 2))
    anchors = {f"A{number}": place for number, place in enumerate(places)}
    options = {"pattern": pattern} if protocol is two_way else {}
    schedule = protocol(list(anchors), ["T"], messages=6, order="random", seed=seed, **options)
    run = one_tag(schedule, anchors, tag, seed=seed, reference=rng.choice([*anchors, "T"]))
    for method in METHODS:
        found = estimate(run.log.sample(frac=1, random_state=seed), run.site, method)
        assert miss(found, run) < 1e-3
        assert found.nodes["A0"].offset == pytest.approx(run.truth.nodes["A0"].offset, abs=1e-11)


@pytest.mark.parametrize("tx_sigma", [0, 1e-3])
def test_the_fast_paths_give_what_the_general_one_does(tx_sigma):
    runs = [
        one_tag(atpl(list(ANCHORS), ["T"]), sigma=1e-3, speed=300, seed=n, clock={"tx_sigma": tx_sigma})
        for n in range(5)
    ]
    problems = [Problem(to_links(run.log, run.site), run.site) for run in runs]
    for problem, together in zip(problems, solve_all(problems, METHODS), strict=True):
        pd.testing.assert_frame_equal(
            together["ml"].to_frame(),
            maximum_likelihood(problem.links, Assumptions(problem.site), explains=True).to_frame(),
            rtol=1e-4,
            atol=1e-9,
        )
        for method in METHODS:
            alone = estimate(*problem[:2], method)
            pd.testing.assert_frame_equal(together[method].to_frame(), alone.to_frame(), rtol=1e-9)
            assert together[method].fit.chi_square == pytest.approx(alone.fit.chi_square, rel=1e-3)


@pytest.mark.parametrize("narrow", [0, 48])
def test_a_long_log_in_pieces_gives_what_it_gives_whole(monkeypatch, narrow):
    run = one_tag(all_to_all, sigma=1e-10, duration=30, clock={"tx_sigma": 2e-10})
    whole = [estimate(run.log, run.site, method).to_frame() for method in METHODS]
    for name, value in (
        ("timing.equations._DENSE_ENTRIES", 0),
        ("model.covariance._DENSE_ROWS", 77),
        ("model.covariance._SPARSE_ROWS", 77),
        ("model.covariance._NARROW", narrow),
    ):
        monkeypatch.setattr(f"estimators.{name}", value)
    for method, expected in zip(METHODS, whole, strict=True):
        pd.testing.assert_frame_equal(estimate(run.log, run.site, method).to_frame(), expected, rtol=1e-6, atol=1e-15)


def test_noise_that_is_not_stated_is_estimated():
    run = one_tag(all_to_all, sigma=3e-10, duration=40)
    assert estimate(run.log, run.site.changed(stamps={})).fit.rx_sigma == pytest.approx(3e-10, rel=0.06, abs=0)


def test_understated_noise_is_warned_of_and_widens_the_uncertainty():
    run = one_tag(all_to_all, sigma=5e-10, duration=40)
    honest, found = (estimate(run.log, site) for site in (run.site, run.site.changed(stamps={"rx_sigma": 1e-10})))
    assert honest.fit.good
    assert "does not fit" in found.warnings[0]
    assert found.nodes["T"].position_covariance == pytest.approx(honest.nodes["T"].position_covariance, rel=0.15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "reason"), [({"pattern": "f"}, "one direction only|no path"), ({"messages": 2}, "too few messages")]
)
def test_a_log_that_determines_no_position_is_refused_with_the_reason(method, options, reason):
    run = one_tag(two_way(list(ANCHORS), ["T"], **options))
    with pytest.raises(UndeterminedError, match=f"T.*({reason})|({reason}).*T"):
        estimate(run.log, run.site, method)


def test_collinear_anchors_are_refused_or_give_both_positions():
    run = one_tag(anchors={"A": (0, 0), "B": (5, 0), "C": (12, 0)})
    for method in METHODS[:3]:
        with pytest.raises(UndeterminedError, match="node T: its anchors A, B, C are collinear"):
            estimate(run.log, run.site, method)
    found = estimate(run.log, run.site)
    assert sorted(place[1] for place in (found.nodes["T"].position, *found.nodes["T"].alternatives)) == pytest.approx(
        [-4, 4]
    )
    assert "collinear" in found.undetermined["T"]


@pytest.mark.parametrize("method", METHODS)
def test_a_sensor_with_no_path_to_the_reference_is_named(method):
    rows = [*two_way("ABC", "T").slots, *two_way("D", "E").slots]
    run = one_tag(Schedule(rows))
    with pytest.raises(UndeterminedError, match=r"T.*no path to the reference E"):
        estimate(run.log, run.site, method)


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_papers_estimators_say_when_a_log_is_outside_their_model(method):
    two = simulate(network(ANCHORS, {"T": TAG, "U": (1, 1)}), all_to_all, 5)
    with pytest.raises(InputError, match=r"2 unknown nodes \(T, U\); use method 'ml'"):
        estimate(two.log, two.site, method)
    run = one_tag(blinks, duration=1)
    with pytest.raises(InputError, match="transmit stamp"):
        estimate(run.log, run.site, method)


def test_json_is_valid_with_null_for_what_is_unknown():
    run = one_tag(blinks, duration=1, sigma=0.03 / LIGHT)
    content = json.loads(estimate(run.log, run.site).to_json(), parse_constant=pytest.fail)
    assert content["nodes"]["T"]["skew"] is None
    assert content["nodes"]["T"]["position"] == pytest.approx(TAG, abs=0.1)
    assert {"a", "b", "distance"} <= set(content["ranges"][0])
