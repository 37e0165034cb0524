import numpy as np
import pytest

from estimators import UndeterminedError, bound, bound_map, optimise_schedule, schedule_bound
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
