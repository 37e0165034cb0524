import math

import allantools
import numpy as np
import pytest

from sim import Clock, simulate
from sim.clocks.settings import PRESETS
from sim.log import InputError, link_view
from sim.protocols import all_to_all
from tests.helpers import TICK_RATE, pair


def truth_of(clock, seed=0):
    return simulate(pair(a={"clock": clock}), {}, seed=seed).truth


def fired_at(clock, *scripts):
    """The true times of the messages that the scripts on node a send."""
    return simulate(pair(a={"clock": clock}), {"a": scripts}).truth.transmissions["time"].tolist()


def timer(node):
    yield node.sleep_until(10)
    yield node.send()


ALLAN = {
    "white_fm": lambda level, tau: level / (2 * tau),
    "flicker_fm": lambda level, tau: 2 * math.log(2) * level + 0 * tau,
    "random_walk_fm": lambda level, tau: 2 * math.pi**2 / 3 * level * tau,
}


@pytest.mark.slow
@pytest.mark.parametrize("noise", ALLAN)
def test_allan_deviation_follows_theory_over_three_decades(noise):
    """Read from the stamps of a simulated log, with a round of messages for each of two time scales."""
    for period, factors in ((0.01, [1, 3, 10]), (0.25, [1, 4, 12, 40])):
        options = {"period": period, "rounds": 1000 * max(factors)}
        graph = pair(a={"clock": Clock(**{noise: 1e-19})})
        view = link_view(simulate(graph, {"b": all_to_all}, options=options).log)
        phase = (view["heard"] - view["sent"]).astype(float).to_numpy()
        taus, found, _, _ = allantools.oadev(phase, 1 / period, taus=period * np.array(factors))
        assert len(taus) == len(factors)
        assert found == pytest.approx(np.sqrt(ALLAN[noise](1e-19, taus)), rel=0.1, abs=0)


@pytest.mark.slow
def test_case_19_reading_a_wandering_clock_does_not_change_it():
    def stamps(readings):
        def reader(node):
            for _ in range(readings):
                yield node.sleep(5 / readings)
                assert node.now > node.origin

        graph = pair(a={"clock": Clock(preset="tcxo")})
        return simulate(graph, {"a": reader, "b": all_to_all}, 6).log

    assert stamps(10).equals(stamps(10_000))


def test_case_17_a_timer_that_is_stepped_over_fires_once_at_the_step():
    def stepper(node):
        yield node.sleep_until(9)
        node.step_clock(2)

    assert fired_at(Clock(), timer, stepper) == [9.0]


def test_a_timer_waits_longer_after_a_step_back():
    def stepper(node):
        yield node.sleep_until(9)
        node.step_clock(-2)

    assert fired_at(Clock(), timer, stepper) == [12.0]


def test_case_18_timers_follow_the_rate():
    def steerer(node):
        yield node.sleep_until(5.0005)
        node.steer_clock(-200e-6)

    assert fired_at(Clock(skew=1.0001), timer) == pytest.approx([10 / 1.0001], abs=1e-12)
    assert fired_at(Clock(skew=1.0001), timer, steerer) == pytest.approx([10.0], abs=1e-12)


def test_case_9_a_delayed_send_drops_the_low_bits():
    clock = Clock(tick_rate=TICK_RATE, counter_bits=40, send_granularity=512)
    run = simulate(pair(), {"a": lambda node: node.send(at=64897600 / TICK_RATE)}, clock=clock)
    assert run.log["ticks"][0] == 64897536
    assert run.truth.transmissions["time"][0] * TICK_RATE == pytest.approx(64897536, abs=1e-3)


def test_counters_wrap_and_count_whole_ticks():
    clock = Clock(tick_rate=1000, counter_bits=12)
    log = simulate(pair(), {"b": lambda node: node.send(at=5.0004)}, clock=clock).log
    assert log["ticks"].tolist() == [5000 - 4096] * 2


@pytest.mark.parametrize(
    ("clock", "expected"),
    [
        (Clock(skew=1 + 20e-6, offset=0.5), 0.5 + 20e-6 * 100),
        (Clock(ageing=1e-9), 0.5e-9 * 100**2),
        (Clock(temperature=35), -0.03e-6 * 10**2 * 100),
        (Clock(temperature=[(0, 25), (100, 45)]), -0.03e-6 * 0.2**2 * 100**3 / 3),
        (Clock(replay=[(0, 0), (200, 4e-6)]), 2e-6),
        (Clock(effects=[lambda time: 1e-6 * np.sin(time)], ageing=1e-9), 1e-6 * math.sin(100) + 0.5e-5),
    ],
)
def test_effects_have_their_closed_forms(clock, expected):
    assert truth_of(clock).clock_error("a", 100)[0] == pytest.approx(expected, abs=1e-14)


def test_a_replay_that_ends_too_soon_is_refused():
    with pytest.raises(InputError, match="replayed phase ends"):
        fired_at(Clock(replay=[(0, 0), (1, 1e-6)]), timer)


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_keep_within_their_tolerance(preset):
    clock = Clock(preset=preset)
    rates = [np.diff(truth_of(clock, seed).clock_error("a", [0, 1]))[0] for seed in range(40)]
    assert 0.7 * clock.skew_spread <= np.abs(rates).max() <= 1.01 * clock.skew_spread


def test_a_changed_preset_leaves_nothing_of_the_old_one():
    assert Clock(preset="dw1000", skew=1.1).changed(preset="tcxo") == Clock(preset="tcxo", skew=1.1)


@pytest.mark.parametrize(
    ("keys", "text"),
    [({"skew": 2e-5}, "near 1"), ({"skwe": 1}, "did you mean 'skew'"), ({"counter_bits": 8}, "add tick_rate")],
)
def test_slips_are_named(keys, text):
    with pytest.raises(InputError, match=text):
        Clock(**keys)
