import numpy as np
import pytest

from estimators import UndeterminedError, bound, bound_map, estimate, optimise_schedule, schedule_bound
from scenarios import load_scenario, run_study
from sim import Schedule
from sim.log import Site
from sim.protocols import atpl, two_way
from tests.helpers import ANCHORS, TAG, one_tag
from tests.peers.exhaustive import gaps

SITE = Site(speed=300, reference="E", anchors=ANCHORS, stamps={"rx_sigma": 1e-4})


def root(found):
    return found.nodes["T"].position_covariance.trace() ** 0.5


@pytest.mark.parametrize("protocol", [two_way, atpl])
def test_the_planned_bound_is_that_of_the_run(protocol):
    schedule = protocol(list(ANCHORS), ["T"], order="random")
    run = one_tag(schedule, sigma=1e-4, speed=300)
    assert root(schedule_bound(schedule, SITE, {"T": TAG})) == pytest.approx(
        root(bound(run.log, run.site, {"T": TAG})), rel=1e-3
    )


def test_the_map_is_the_bound_at_each_point_and_infinite_where_there_is_none():
    schedule, points = two_way(list(ANCHORS), ["T"]), [[(1, 1), (20, 5)], [(5, 5), (-3, 30)]]
    expected = [[root(schedule_bound(schedule, SITE, {"T": point})) for point in row] for row in points]
    assert bound_map(schedule, SITE, {"T": TAG}, "T", points) == pytest.approx(np.array(expected), rel=1e-4)
    line = SITE.changed(anchors={"A": (0, 0), "E": (10, 0)})
    assert np.isinf(bound_map(two_way("AE", "T"), line, {"T": TAG}, "T", [(5, 0), (5, 5)])).tolist() == [True, False]


@pytest.mark.parametrize("protocol", [two_way, atpl])
@pytest.mark.parametrize("region", [[TAG], [(1, 1), (9, 2), (5, 8)]])
def test_the_optimisers_figures_are_the_true_bounds(protocol, region):
    schedule, site = protocol(list(ANCHORS), ["T"]), SITE.changed(stamps={"rx_sigma": 1e-4, "tx_sigma": 5e-5})
    best = optimise_schedule(schedule, site, [{"T": point} for point in region])
    for plan, claimed in ((schedule, best.before), (Schedule(best.frame), best.after)):
        true = np.mean([root(schedule_bound(plan, site, {"T": point})) ** 2 for point in region]) ** 0.5
        assert claimed == pytest.approx(true, rel=1e-4)
    assert best.gain >= (0.005 if region == [TAG] else 0)


@pytest.mark.slow
def test_the_optimiser_against_exhaustive_search():
    plain, restarted = gaps(layouts=1).T
    assert (restarted > -1e-4).all()
    assert restarted.max() < 0.02
    assert plain.mean() < 0.1


def test_a_schedule_that_cannot_work_is_refused_with_the_reason():
    with pytest.raises(UndeterminedError, match="node T: it has links only with E"):
        schedule_bound(two_way("E", "T"), SITE, {"T": TAG})


WANDER = {"white_fm": 5e-19, "random_walk_fm": 1.5e-19, "ageing_sigma": 1e-9}
RADIO = SITE.changed(speed=299_792_458, stamps={"rx_sigma": 1.5e-10, "tx_sigma": 5e-11})


@pytest.mark.parametrize("protocol", [two_way, atpl])
@pytest.mark.parametrize("more", [{}, {"link_sigma": 0.01, "delay_sigma": 3e-11, "survey_sigma": 0.01}])
def test_under_wander_its_figures_are_the_bounds_and_it_keeps_the_span_and_the_gap(protocol, more):
    schedule, site = (
        protocol(list(ANCHORS), ["T"], messages=4, duration=10),
        RADIO.changed(model={"wander": WANDER, **more}),
    )
    best = optimise_schedule(schedule, site, {"T": TAG}, gap=1e-3)
    for plan, claimed in ((schedule, best.before), (best.frame, best.after)):
        assert claimed == pytest.approx(root(schedule_bound(plan, site, {"T": TAG})), rel=0.03)
    times = best.frame["time"].to_numpy()
    assert (times[0], times[-1], np.diff(times).min()) == pytest.approx((0.25, 9.75, 1e-3))
    burst = protocol(list(ANCHORS), ["T"], messages=4, duration=10, order="burst")
    assert best.after < 0.9 * root(schedule_bound(burst, site, {"T": TAG}))
    assert optimise_schedule(schedule, site, {"T": TAG}).frame["time"].equals(schedule.frame["time"])


@pytest.mark.slow
def test_it_prices_loss_and_plans_round_a_bad_link():
    schedule = two_way(list(ANCHORS), ["T"], messages=20)
    clear, lossy = (optimise_schedule(schedule, SITE, {"T": TAG}, loss=loss) for loss in (0, 0.4))
    assert lossy.before == pytest.approx(clear.before / 0.6**0.5, rel=0.1)
    bad = {("B", "T"): 0.9, ("T", "B"): 0.9}
    unaware = optimise_schedule(clear.frame, SITE, {"T": TAG}, loss=bad).before
    assert optimise_schedule(schedule, SITE, {"T": TAG}, loss=bad).after < 0.98 * unaware


@pytest.mark.slow
def test_the_bias_from_motion_is_what_ml_shows():
    scenario = load_scenario(
        "ordering-wander", {"order": "burst", "duration": 1, "sigma": 1e-12, "site": {}, "clock": {}}
    )
    misses = []
    for velocity in ((0.1, 0), (0, 0.1)):
        run = scenario.changed({"nodes.T1.motion.velocity": velocity}).simulate()
        misses.append(
            np.linalg.norm(
                estimate(run.log, run.site).nodes["T1"].position - run.truth.position("T1", run.truth.end / 2)
            )
        )
    best = optimise_schedule(*scenario.plan(), speeds={"T1": 0.1}, gap=1e-3)
    assert best.before == pytest.approx(np.sqrt(np.mean(np.square(misses))), rel=0.1)
    assert best.after < best.before / 10


@pytest.mark.slow
def test_under_wander_it_is_never_above_the_best_fixed_order_and_well_below_at_a_wide_spread():
    trials = run_study(load_scenario("ordering-wander", {"trials": 20})).trials
    bounds = trials.pivot(index=["duration", "trial"], columns="order", values="position_bound")
    ratios = bounds.pop("optimised") / bounds.min(axis=1)
    assert ratios.max() <= 1
    assert ratios[10].max() < 0.9
