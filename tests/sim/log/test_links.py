import numpy as np
import pandas as pd
import pytest

from estimators import estimate, exchange_ranges
from sim.log import InputError, Site, link_view
from sim.log.links import to_links
from sim.protocols import all_to_all
from tests.helpers import LIGHT, TICK_RATE, exchange, miss, one_tag


def test_case_1_a_counter_that_wraps_within_an_exchange():
    log = exchange([1099510627776, 5000, 5000 + 63897600, 62901862], "ticks")
    site = Site(speed=LIGHT, reference="a", stamps={"radio": "dw1000"})
    found = exchange_ranges(log, site)["single_sided"][0]
    assert (found / LIGHT * TICK_RATE, found) == pytest.approx((2131, 9.998), abs=1e-3)


def test_case_11_a_lost_or_repeated_message_affects_only_itself():
    run = one_tag()
    log = run.log
    spoiled = pd.concat([log.drop(index=[11, 30]), log.iloc[40:42]]).sample(frac=1, random_state=0)
    expected = link_view(log).drop(index=[5, 15]).reset_index(drop=True)
    assert link_view(spoiled).to_csv() == expected.to_csv()
    assert miss(estimate(spoiled, run.site), run) < 1e-6


def test_a_stamp_logged_twice_differently_is_left_out_with_a_warning():
    run = one_tag()
    found = estimate(pd.concat([run.log, run.log.iloc[[7]].assign(time=run.log["time"].iloc[[9]].array)]), run.site)
    assert "message 3: logged twice" in found.warnings[0]
    assert miss(found, run) < 1e-6


def test_ids_that_are_used_again_are_refused():
    run = one_tag()
    with pytest.raises(InputError, match="give every transmission its own id"):
        link_view(run.log.assign(message=run.log["message"] % 16))


def wrapping(bits, period):
    clock = {"tick_rate": TICK_RATE, "counter_bits": bits, "origin": "random", "skew_spread": 2e-5}
    return one_tag(all_to_all, clock=clock, options={"period": period, "rounds": 30})


@pytest.mark.parametrize(("bits", "period"), [(32, 0.9), (40, 3), (40, 200), (64, 1)])
@pytest.mark.parametrize("signed", [False, True])
def test_host_time_counts_the_wraps_of_any_counter(bits, period, signed):
    run = wrapping(bits, period)
    log = run.log.sample(frac=1, random_state=0)
    if signed:
        log["ticks"] = [(ticks + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1) for ticks in log["ticks"].tolist()]
    assert miss(estimate(log, run.site), run) < 0.003


def test_without_host_time_the_order_of_messages_counts_them_and_says_so():
    run = wrapping(40, 30)
    found = estimate(run.log.drop(columns="host_time"), run.site)
    assert miss(found, run) < 0.003
    assert "counted from the order of the messages" in found.warnings[0]


def test_wraps_that_cannot_be_known_are_not_guessed():
    run = wrapping(32, 0.9)
    coarse = run.log["host_time"] + np.random.default_rng(0).uniform(0, 0.1, len(run.log))
    with pytest.raises(InputError, match="host_time is too coarse"):
        estimate(run.log.assign(host_time=coarse), run.site)
    with pytest.raises(InputError, match="cannot be counted"):
        estimate(wrapping(32, 30_000).log, run.site)


def test_round_transmit_stamps_at_even_steps_do_not_pass_for_a_rounded_log():
    sent = np.arange(750.0)
    log = exchange(np.column_stack((sent, sent + np.random.default_rng(0).random(750))).ravel(), senders="ab" * 375)
    assert to_links(log, Site(speed=343, reference="a")).resolution < 1e-12
