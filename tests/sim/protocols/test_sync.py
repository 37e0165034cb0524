import numpy as np
import pytest

from estimators import estimate
from sim import Clock, simulate
from sim.protocols import flooding, ptp, reference_broadcast
from tests.helpers import line, one_tag, pair


def disciplined(graph, duration, **options):
    reports = []
    run = simulate(graph, ptp, duration, options={"report": lambda *report: reports.append(report), **options})
    return run, reports


def test_case_12_follow_up_may_overtake_sync():
    class FirstIsSlow:
        delays = iter([50e-6, 10e-6])

        def __call__(self, rng, time, distance):
            return next(self.delays, 50e-6)

    run, reports = disciplined(pair(0, a={"clock": Clock(offset=100e-6)}, delay=FirstIsSlow()), 1)
    assert run.truth.transmissions["overtaken"].tolist() == [True, False, False, False]
    assert reports == [("a", pytest.approx(100e-6), pytest.approx(50e-6))]


@pytest.mark.parametrize(("stated", "error"), [(0.0, -2e-3), (4e-3, 0.0)])
def test_case_15_asymmetry_cannot_be_averaged_away_but_can_be_stated(stated, error):
    run, reports = disciplined(pair(0, delay=8e-3, asymmetry=-4e-3), 200, asymmetry=stated)
    assert reports[0][1] == pytest.approx(-error, abs=1e-12)
    assert run.truth.clock_error("a", 199)[0] == pytest.approx(error, abs=1e-9)


def test_the_servo_steps_then_steers_out_offset_and_skew_despite_loss():
    run, _ = disciplined(pair(a={"clock": Clock(offset=0.3, skew=1 + 50e-6)}, loss=0.05), 120)
    assert np.abs(run.truth.clock_error("a", [110, 115.5, 119.9])).max() < 1e-9


def test_a_flood_reaches_every_hop_once_and_ties_all_clocks():
    run = simulate(line(6), flooding, clock=Clock(skew_spread=1e-4, offset_spread=1), options={"rounds": 4})
    assert run.truth.transmissions["sender"].tolist() == list("012345") * 4
    found, true = estimate(run.log, run.site).nodes["5"], run.truth.nodes["5"]
    assert (found.skew, found.offset) == pytest.approx((true.skew, true.offset), abs=1e-12)


def test_reference_broadcast_synchronises_without_transmit_stamps():
    run = one_tag(reference_broadcast, options={"rounds": 4})
    assert run.log[run.log["event"] == "tx"]["time"].isna().all()
    for name, node in estimate(run.log, run.site).nodes.items():
        assert node.offset == pytest.approx(run.truth.nodes[name].offset, abs=1e-12)


def test_a_servo_that_finds_the_rate_first_is_right_from_its_second_exchange():
    run, reports = disciplined(pair(a={"clock": Clock(offset=0.3, skew=1 + 50e-6)}), 5, rate_first=True)
    assert [offset for _, offset, _ in reports] == pytest.approx([0.3000025, 0.3000525, 0, 0, 0], abs=1e-9)
    assert run.truth.clock_error("a", [0.5, 1.5]).tolist() == pytest.approx([0.300025, 0], abs=1e-9)


def test_a_servo_locks_although_its_clock_gains_more_than_a_step_in_each_period():
    _, reports = disciplined(pair(a={"clock": Clock(skew=1 + 80e-6)}), 1000, period=16)
    assert max(abs(offset) for _, offset, _ in reports[-10:]) < 1e-9


def test_a_servo_slews_at_its_greatest_rate_and_does_not_wind_up():
    run, _ = disciplined(pair(a={"clock": Clock(offset=0.05)}), 120, max_rate=1e-3, step_above=1)
    errors = run.truth.clock_error("a", np.arange(3, 120))
    assert np.diff(errors[:40]) == pytest.approx(-1e-3)
    assert errors.min() > -1e-3
    assert abs(errors[-1]) < 1e-9


def test_a_node_with_no_link_to_the_master_says_so():
    with pytest.warns(UserWarning, match="2: no link to the master 0"):
        simulate(line(3), ptp, 2)
